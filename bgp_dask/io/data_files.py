"""Telling the data from the other files in a folder, or among a glob's matches."""

import re
from collections.abc import Sequence

from .files import File
from .formats import COMPRESSED, EMPTY, format_by_name, head_of

FileAndFormat = tuple[File, str | None]
"""A file and its format."""

_NOTES = re.compile(r"(readme|licen[sc]e)(\.(txt|md|rst))?", re.I)


def data_among(
    found: Sequence[FileAndFormat], is_folder: bool
) -> tuple[list[FileAndFormat], list[File]]:
    """Return the data files, and the files to warn of. Empty files and a README are neither.

    If some files have a known suffix, one without counts only if it is named as a part and is like
    them.
    """
    visible = [(f, fmt) for f, fmt in found if fmt != EMPTY and not _NOTES.fullmatch(_file_name(f))]
    named = [(f, fmt) for f, fmt in visible if fmt and format_by_name(_file_name(f))]
    others = [(f, fmt) for f, fmt in visible if fmt and not format_by_name(_file_name(f))]
    parts = [each for each in others if _is_named_as_a_part(_file_name(each[0]))]
    data = named + parts or others
    if is_folder and any(fmt != "csv" for _, fmt in data):  # notes may lie beside the data
        data = [(f, fmt) for f, fmt in data if not (fmt == "csv" and _may_be_notes(f))]
    if examples := [each for each in data if format_by_name(_file_name(each[0]))]:
        data = examples + [each for each in data[len(examples) :] if _is_like(each, examples)]
    chosen = {file.place for file, _ in data}
    return (
        [each for each in visible if each[0].place in chosen],
        [file for file, _ in visible if file.place not in chosen],
    )


def _file_name(file: File) -> str:
    return re.split(r"[/\\]", str(file.place))[-1]


def _is_named_as_a_part(name: str) -> bool:
    """Return whether a name is like 000000_0 or part-0.c000.snappy.

    Names such as a.csv.1, a.bak and a.zip are not, as they may be copies.
    """
    plain = name if name.lower().endswith(".zip") else COMPRESSED.sub("", name)
    stem, *suffixes = plain.removesuffix(".snappy").split(".")
    if name.endswith("~") or any(format_by_name(f"{stem}.{suffix}") for suffix in suffixes):
        return False
    return not (suffixes and suffixes[-1].isalpha())


def _may_be_notes(file: File) -> bool:
    return not format_by_name(_file_name(file)) or _file_name(file).lower().endswith(".txt")


def _is_like(other: FileAndFormat, examples: Sequence[FileAndFormat]) -> bool:
    """Return whether a file has the format, and for CSV the header, of one of `examples`."""
    example = next((file for file, fmt in examples if fmt == other[1]), None)
    if example is None or other[1] != "csv":
        return example is not None
    ours, theirs = ((head_of(file) or b"").splitlines()[:1] for file in (example, other[0]))
    return ours == theirs
