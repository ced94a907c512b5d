"""Saving and opening fits."""

import dataclasses
import io
import json
import pickle
import zipfile
from collections.abc import Mapping

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import bgp_dask as bgp
from bgp_dask.results.fit import estimate_of
from bgp_dask.sources.chunks import Labels

from ..helpers import fit_samples as samples
from ..helpers.fits import KINDS, data_for, fitted, rows
from ..helpers.s3 import BUCKET, KEY, SECRET

DESCRIPTION = "bgp-dask-fit.json"
_ONLY_FOR_FITTING = {"rounding", "_resources", "_recorded_costs", "missing"}
ignoring_warnings = pytest.mark.filterwarnings("ignore::bgp_dask.BGPWarning")


def assert_same(ours, theirs, where="", tolerance=0.0):
    """Field by field, so that one that is added to a record but not to the format shows."""
    if isinstance(ours, Labels):
        ours, theirs = ([each.texts[code] for code in each.codes] for each in (ours, theirs))
    if dataclasses.is_dataclass(ours):
        names = {field.name for field in dataclasses.fields(ours)} - _ONLY_FOR_FITTING
        ours, theirs = ({name: getattr(each, name) for name in names} for each in (ours, theirs))
    if isinstance(ours, Mapping):
        assert ours.keys() <= theirs.keys(), where
        for key in ours:
            assert_same(ours[key], theirs[key], f"{where}.{key}", tolerance)
    elif isinstance(ours, list | tuple):
        for i, pair in enumerate(zip(ours, theirs, strict=True)):
            assert_same(*pair, f"{where}[{i}]", tolerance)
    elif isinstance(ours, float | np.ndarray):
        np.testing.assert_allclose(theirs, ours, tolerance, tolerance / 1e3, err_msg=where)
    else:
        assert ours == theirs, where


@ignoring_warnings
@pytest.mark.parametrize("kind", KINDS)
def test_an_opened_fit_is_the_one_that_was_saved(kind, tmp_path):
    fit, data = fitted(kind), data_for(kind, rows().query("year > 2005"))
    fit.save(tmp_path / "new/folder/model.fit")
    opened = bgp.open_fit(tmp_path / "new/folder/model.fit")
    estimates = [estimate_of(each) for each in (fit, opened)]
    if not fit.formula:  # the rest of such a spec says how one source stores these columns
        estimates = [dataclasses.replace(each, spec=each.spec.encoding) for each in estimates]
    assert_same(*estimates, tolerance=1e-13)
    assert_same(fit.to_dict(), opened.to_dict(), tolerance=1e-12)
    assert (opened.summary(), opened.plan) == (fit.summary(), fit.plan)
    np.testing.assert_allclose(opened.predict(data), fit.predict(data), 1e-13)
    weights = np.arange(len(fit.coef))
    np.testing.assert_allclose(opened.contrast(weights), fit.contrast(weights), 1e-12)
    if len(fit.target_names) == 1:
        pd.testing.assert_frame_equal(opened.table(), fit.table(), rtol=1e-12)
    if fit.formula and fit.cov != "none":
        pd.testing.assert_frame_equal(opened.covariance(), fit.covariance(), rtol=1e-12)
    for name, effect in fit.fixed_effects().items():
        pd.testing.assert_series_equal(opened.fixed_effects()[name], effect)
    assert [path.name for path in (tmp_path / "new/folder").iterdir()] == ["model.fit"]


def test_the_kinds_cover_every_sort_of_error_and_effect():
    spreads = {type(estimate_of(fitted(kind)).solution.error_model).__name__ for kind in KINDS}
    assert spreads == {"IsotropicModel", "SandwichModel", "WaveModel"}
    assert estimate_of(fitted("unconnected")).predictor.absorbed.connections
    assert estimate_of(fitted("labelled")).likelihood.separated.any()


@ignoring_warnings
@pytest.mark.parametrize("kind", KINDS)
def test_version_1_goes_on_opening(kind):
    recorded = json.loads((samples.FOLDER / f"{kind}.json").read_text())
    found = samples.answers(bgp.open_fit(samples.FOLDER / f"{kind}.fit"), kind)
    assert_same(recorded, found, tolerance=1e-9)


def test_numpy_and_json_can_read_the_file(tmp_path):
    (fit := fitted("formula")).save(tmp_path / "f")
    with np.load(tmp_path / "f", allow_pickle=False) as stored:
        description = json.loads(stored[DESCRIPTION], parse_constant=pytest.fail)
        table = np.c_[stored["estimate"], stored["std_error"]]
    assert (description["format"], description["version"]) == ("bgp-dask fit", 1)
    assert description["feature_names"] == fit.feature_names
    np.testing.assert_array_equal(table, fit.table().iloc[:, :2])


@settings(max_examples=12)
@given(st.lists(st.text(max_size=4), min_size=2, max_size=4, unique=True))
def test_any_text_survives(tmp_path_factory, levels):
    frame = pd.DataFrame({"g": levels * 6, "x": np.sin(np.arange(6 * len(levels)))})
    frame["y"] = frame.x**3 + np.arange(len(frame)) % len(levels)
    fit = bgp.regress("y ~ x | g", frame)
    fit.save(path := tmp_path_factory.getbasetemp() / "texts.fit", overwrite=True)
    np.testing.assert_array_equal(bgp.open_fit(path).predict(frame), fit.predict(frame))


@pytest.mark.parametrize("formula", [None, "y ~ x"])
def test_reading_options_are_kept(formula, tmp_path):
    (source := tmp_path / "rows.csv").write_text("x;y\n1,250;1\n2,500;2\n5,000;4\n-9;3\n")
    options = {"csv_options": {"decimal": ",", "na_values": ["-9"]}, "missing": "drop"}
    fit = bgp.regress(formula, source, **options) if formula else bgp.lstsq(source, "y", **options)
    fit.save(tmp_path / "f")
    np.testing.assert_allclose(bgp.open_fit(tmp_path / "f").predict(source), [1, 2, 4, np.nan])


def test_only_a_fit_is_replaced_and_only_on_request(tmp_path):
    old, new, path = fitted("exact"), fitted("dot"), tmp_path / "f"
    old.save(path)
    with pytest.raises(ValueError, match=r"already exists.*overwrite=True"):
        new.save(path)
    assert bgp.open_fit(path).formula is None
    new.save(path, overwrite=True)
    assert bgp.open_fit(path).formula == new.formula
    np.savez(tmp_path / "data.npz", x=[1.0])
    for other in (tmp_path / "data.npz", tmp_path):
        with pytest.raises(ValueError, match="never replaced"):
            new.save(other, overwrite=True)
    with pytest.raises(ValueError, match="writable folder"):
        new.save(path / "inside")
    for other, message in {"data.npz": "not a saved fit", "": "folder", "no": "nothing"}.items():
        with pytest.raises(ValueError, match=message):
            bgp.open_fit(tmp_path / other)


def test_damage_anywhere_is_reported_or_harmless(tmp_path):
    (fit := fitted("unconnected")).save(path := tmp_path / "f")
    sound, refused = path.read_bytes(), 0
    places = range(0, len(sound), 23)
    for at in places:
        path.write_bytes(sound[:at] + bytes([sound[at] ^ 1 << at % 8]) + sound[at + 1 :])
        try:
            opened = bgp.open_fit(path)
        except bgp.BGPError as error:
            refused += "damaged" in str(error)
        else:  # a member's date, say
            assert opened.summary() == fit.summary()
            assert opened.fixed_effects()["year"].equals(fit.fixed_effects()["year"])
    assert refused > 0.7 * len(places)
    for length in (0, 20, 60, len(sound) // 2, len(sound) - 1):
        path.write_bytes(sound[:length])
        with pytest.raises(ValueError, match=r"damaged|empty"):
            bgp.open_fit(path)


def rewrite(path, change=None, **members):
    """With sound checksums."""
    with zipfile.ZipFile(path) as archive:
        own = {name: archive.read(name) for name in archive.namelist()}
    description = json.loads(own[DESCRIPTION])
    if change:
        change(description)
    with zipfile.ZipFile(path, "w") as archive:
        for name, data in (own | {DESCRIPTION: json.dumps(description)} | members).items():
            archive.writestr(name, data)


def npy(values):
    np.save(file := io.BytesIO(), values, allow_pickle=True)
    return file.getvalue()


@pytest.mark.parametrize(
    ("change", "members", "message"),
    [
        (lambda d: d.update(version=2), {}, "format version 2.*Upgrade bgp-dask"),
        (lambda d: d.pop("plan"), {}, "damaged: it lacks 'plan'"),
        (lambda d: d["regression"]["learnt"].clear(), {}, "lacks the constants of center"),
        (lambda d: d["regression"]["levels"].popitem(), {}, "damaged"),
        (lambda d: d["regression"].update(formula="y ~ x"), {}, "its terms are not those"),
        (None, {"regression/slopes.npy": npy(np.ones(2))}, "slopes has the wrong shape"),
        (None, {"solution/independent.npy": npy([99])}, "out of range"),
    ],
)
def test_an_edited_file_is_refused(change, members, message, tmp_path):
    fitted("formula").save(tmp_path / "f")
    rewrite(tmp_path / "f", change, **members)
    with pytest.raises(ValueError, match=message):
        bgp.open_fit(tmp_path / "f")


def test_nothing_in_a_file_is_run(tmp_path):
    class Opening:
        def __reduce__(self):
            return open, (str(tmp_path / "ran"), "w")

    formula = f"y ~ open('{tmp_path}/ran', 'w')"
    for edit in (
        {"change": lambda d: d["regression"].update(formula=formula)},
        {"regression/slopes.npy": npy(np.array([Opening()]))},
        {"regression/slopes.npy": pickle.dumps(Opening())},
    ):
        fitted("dot").save(tmp_path / "f", overwrite=True)
        rewrite(tmp_path / "f", **edit)
        with pytest.raises(ValueError, match="damaged"):
            bgp.open_fit(tmp_path / "f")
    assert not (tmp_path / "ran").exists()


def test_an_object_store_and_no_credentials(s3, tmp_path):
    rows().to_parquet(tmp_path / "rows.parquet")
    url, options = f"s3://{BUCKET}/models/a.fit", {"storage_options": s3.options}
    fit = bgp.regress("y ~ x", s3.upload(tmp_path / "rows.parquet"), **options)
    faults = iter([503])
    s3.spoil = lambda method, _: next(faults, None) if method == "PUT" else None
    fit.save(url, **options)
    assert s3.injected == [503]
    stored = s3.direct.get_object(Bucket=BUCKET, Key="models/a.fit")["Body"].read()
    assert not any(text.encode() in stored for text in (KEY, SECRET, s3.endpoint, "s3://"))
    assert bgp.open_fit(url, **options).summary() == fit.summary()
    with pytest.raises(ValueError, match="already exists"):
        fitted("dot").save(url, **options)
    s3.spoil = lambda method, _: 403 if method == "PUT" else None
    with pytest.raises(bgp.BGPError, match="Could not write the fit") as caught:
        fitted("dot").save(url, overwrite=True, **options)
    assert KEY not in str(caught.value)
    assert bgp.open_fit(url, **options).formula == "y ~ x"
    s3.spoil = lambda *_: None
    fitted("dot").save(url, overwrite=True, **options)
    assert bgp.open_fit(url, **options).ridge == 2


def test_a_fit_given_as_a_sketch_is_named_for_what_it_is(tmp_path):
    A = np.random.default_rng(0).normal(size=(50, 3))
    bgp.lstsq(A[:, 1:], A[:, 0], method="gram").save(tmp_path / "model.fit")
    (tmp_path / "notes.txt").write_text("not a fit")
    for name in ("model.fit", "notes.txt", "absent"):
        with pytest.raises(bgp.BGPError, match="There is no sketch") as refusal:
            bgp.open_sketch(tmp_path / name)
        assert ("It is a saved fit" in str(refusal.value)) == (name == "model.fit")
