"""Text that is no category draws a warning, from any source, and ordinary categories draw none."""

import numpy as np
import pandas as pd
import pytest

import bgp_dask as bgp

from ..helpers.designs import opened

DAYS = pd.date_range("2023-01-25", periods=20, freq="9D")
NUMBERS = np.arange(20) * 137.25 + 3


def table(levels):
    return pd.DataFrame({"t": np.resize(list(levels), 150), "y": np.arange(150.0) % 11})


@pytest.mark.parametrize(
    ("levels", "message"),
    [
        *(
            ([form.format(v) for v in NUMBERS], "amounts")
            for form in ("USD {:.2f}", "kr {:.0f}", "R$ {:,.2f}", "{:.1f} kg", "{:.0f}%", "{:,.0f}")
        ),
        ([f"{v:.1f}".replace(".", ",") for v in NUMBERS], "amounts"),
        (["£5", "£10", "£20"], "amounts"),
        *(
            (DAYS.strftime(form), "dates")
            for form in (
                "%F",
                "%d%b%y",
                "%a, %d %b %Y",
                "%B %d, %Y",
                "%d de agosto de %Y",
                "%Y年%m月%d日",
            )
        ),
        ([f"{i % 24}:{i:02}:07" for i in range(60)], "times"),
        (["yes", "Yes", "no"], "both 'Yes' and 'yes'"),
        (["New York", "New  York ", "Oslo"], "both"),
        (["Oslo.", "Oslo", "Rome"], "both"),
        (["Bern\u200b", "Bern", "Rome"], "both"),
        (["1", "1.0", "other", "none", "more"], "both '1' and '1.0'"),
    ],
    ids=lambda value: value if isinstance(value, str) else value[0],
)
def test_what_looks_like_something_else(levels, message):
    with pytest.warns(bgp.BGPWarning, match=rf"'t' .*{message}.*categorical=\['t'\]"):
        opened(table(levels), "y")
    (column,) = opened(table(levels), "y", categorical="t").encoding.features
    assert set(column.levels) == set(levels)


@pytest.mark.parametrize("method", ["gram", "streaming"])
@pytest.mark.parametrize("kind", ["csv", "parquet"])
def test_files_draw_the_warning_too(tmp_path, kind, method):
    frame = table(f"CHF {v:.2f}" for v in NUMBERS)
    getattr(frame, f"to_{kind}")(path := tmp_path / f"t.{kind}", index=False)
    with pytest.warns(bgp.BGPWarning, match="amounts, such as 'CHF"):
        bgp.lstsq(path, "y", method=method)


def test_the_refusal_of_an_id_says_what_else_it_may_be():
    with pytest.raises(ValueError, match=r"like an ID.*looks like amounts"):
        opened(table(f"EUR {i}.99" for i in range(150)), "y")


@pytest.mark.parametrize(
    "levels",
    [
        [f"store {i}" for i in range(40)],
        [f"SKU-{i:04}" for i in range(40)],
        [f"v{i // 10}.{i % 10}" for i in range(40)],
        [f"{letter}{i}.9" for letter in "EIJK" for i in range(10, 20)],
        [f"{i}.{i % 3}.{i % 5}" for i in range(30)],
        [f"{i}-{i + 4}" for i in range(0, 90, 5)],
        [f"{i}th" for i in range(4, 20)],
        [f"{i:02}:00" for i in range(24)],
        [f"{year}Q{i}" for year in range(2015, 2024) for i in (1, 2, 3, 4)],
        [f"{year}-{i:02}" for year in (2022, 2023) for i in range(1, 13)],
        ["36 months", "60 months", "84 months"],
        ["$0-$10", "$10-$20", "$20-$50"],
    ],
    ids=lambda levels: levels[0],
)
def test_ordinary_categories(levels):
    assert set(opened(table(levels), "y").encoding.features[0].levels) == set(levels)


def test_twins_in_appended_rows():
    sketch = bgp.sketch(table(["yes", "no"]), "y", sketch_rows=32)
    with pytest.warns(bgp.BGPWarning, match="'yes' in the earlier rows and 'YES' in the later"):
        sketch.append(table(["YES", "no"]))
