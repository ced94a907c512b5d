"""Every visible file of a folder is read, or named in a warning."""

import gzip
import zipfile

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import bgp_dask as bgp

from ..helpers.designs import opened, rows_of


def part(i):
    return pd.DataFrame({"x": np.arange(4.0) + 4 * i, "y": np.arange(4.0) ** 2})


def content(i, kind):
    return part(i).to_parquet() if kind == "parquet" else part(i).to_csv(index=False).encode()


def assert_holds(source, parts):
    rows = rows_of(opened(source, "y"))
    np.testing.assert_array_equal(rows[rows[:, 0].argsort()], pd.concat(map(part, range(parts))))


@pytest.mark.parametrize("kind", ["parquet", "csv"])
@pytest.mark.parametrize("glob", ["", "*"])
@pytest.mark.parametrize(
    "names",
    [
        ("a.{}", "000001_0", "part-2.c000", "part-3.c000.snappy"),
        ("part-00000", "part-00001"),
        ("a.data", "b.data"),
        ("a.dat", "b.DAT"),
    ],
    ids=str,
)
def test_parts_are_known_by_their_content(tmp_path, kind, names, glob):
    for i, name in enumerate(names):
        (tmp_path / name.format(kind)).write_bytes(content(i, kind))
    (tmp_path / "README.md").write_text("Exports, by day.\nAsk us, or don't.\n")
    for hidden in ("_SUCCESS", ".a.crc", ".k=1.bak/a.{}", "_temporary/a.{}"):
        (path := tmp_path / hidden.format(kind)).parent.mkdir(exist_ok=True)
        path.write_bytes(content(0, kind))
    assert_holds(tmp_path / glob, len(names))


@pytest.mark.parametrize("kind", ["parquet", "csv"])
@pytest.mark.parametrize("glob", ["", "*"])
@pytest.mark.parametrize(
    ("name", "other"),
    [
        ("a.{}.bak", None),
        ("a.{}.1", None),
        ("a.{}~", None),
        ("a.old", None),
        ("b.jsonl", b'{"x": 1, "y": 2}\n{"x": 2, "y": 3}\n'),
        ("b.json.gz", gzip.compress(b'{"x": 1, "y": 2}\n')),
        ("000001_0", b"ORC\0\0\x07"),
        ("lookup", b"code,name\n1,a\n2,b\n"),
    ],
    ids=range(8),
)
def test_any_other_file_is_named(tmp_path, kind, glob, name, other):
    (tmp_path / f"a.{kind}").write_bytes(content(0, kind))
    (tmp_path / name.format(kind)).write_bytes(other or content(0, kind))
    with pytest.warns(bgp.BGPWarning, match=f"not read.*/{name.format(kind)}"):
        assert_holds(tmp_path / glob, 1)
    assert_holds(tmp_path / f"*.{kind}", 1)


def test_a_file_beside_its_own_archive(tmp_path):
    (tmp_path / "a.csv").write_bytes(content(0, "csv"))
    (tmp_path / "a.csv.gz").write_bytes(gzip.compress(content(1, "csv")))
    with pytest.warns(bgp.BGPWarning, match=r"a\.csv both packed and unpacked"):
        assert_holds(tmp_path, 2)


@pytest.mark.parametrize(
    "nothing", [b"", b"\n", b'""\r\n', b"\xef\xbb\xbf", gzip.compress(b"", mtime=0)]
)
def test_a_part_that_holds_nothing(tmp_path, nothing):
    paths = [tmp_path / f"{i}.csv" for i in range(4)]
    for path, data in zip(paths, [nothing, b"x,y\n", content(0, "csv"), nothing], strict=True):
        path.write_bytes(data)
    for source in (tmp_path, tmp_path / "*.csv", paths):
        assert_holds(source, 1)
    with pytest.raises(ValueError, match=r"0\.csv is empty"):
        bgp.lstsq(paths[0], "y")


@pytest.mark.parametrize("name", ["t.csv.zst", "t.zst", "t.csv", "t"])
@pytest.mark.parametrize("codec", ["zstd", "lz4", "gzip"])
def test_compression_is_known_by_its_content(tmp_path, name, codec):
    """In two frames, as parallel compressors and `cat` leave it."""
    text = pd.concat(map(part, range(2))).to_csv(index=False).encode()
    frames = [pa.compress(half, codec, asbytes=True) for half in (text[:21], text[21:])]
    (tmp_path / name).write_bytes(b"".join(frames))
    assert_holds(tmp_path / name, 2)
    (tmp_path / name).write_bytes(b"".join(frames)[:-5])
    with pytest.raises(bgp.BGPError, match=r"Cannot open|no format"):
        bgp.lstsq(tmp_path / name, "y")


def test_a_zip_of_one_csv(tmp_path):
    with zipfile.ZipFile(path := tmp_path / "download.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("export/t.csv", content(0, "csv"))
        archive.writestr("__MACOSX/export/._t.csv", b"\0")
    assert_holds(path, 1)
    with zipfile.ZipFile(path, "a") as archive:
        archive.writestr("export/u.csv", content(1, "csv"))
    with pytest.raises(ValueError, match=r"no format.*unpack"):
        bgp.lstsq(path, "y")


def test_a_name_that_lies(tmp_path):
    (tmp_path / "t.csv").write_bytes(content(0, "parquet"))
    assert_holds(tmp_path / "t.csv", 1)
