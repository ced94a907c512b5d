"""The folders and object-store prefixes that requests may name, and nothing beyond them."""

import fnmatch
import glob
import itertools
import os
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import fsspec

from ..errors import InputError

_OBJECT_STORE = re.compile(r"(s3|s3a|gs|gcs|az|abfs|abfss)://[^/:]+(/.*)?")


@dataclass(frozen=True)
class Roots:
    """The folders and prefixes that the operator gave with --root."""

    names: tuple[str, ...]
    """Absolute paths and URLs. Relative paths start at the first."""
    real_folders: tuple[str, ...]
    """The local roots, with their links resolved."""

    @classmethod
    def of(cls, given: Sequence[str]) -> "Roots":
        """Check the roots as the operator typed them, and make them absolute."""
        names = tuple(map(_checked_root, given))
        return cls(names, tuple(os.path.realpath(name) for name in names if not is_url(name)))

    def locate(self, text: str) -> str:
        """Return the absolute path, glob or URL that `text` names, if it is in a root.

        Any other is refused. No file is opened.
        """
        if "::" in text:
            raise self._outside(text, "is a chained URL")
        if ".." in re.split(r"[/\\]", text):
            raise self._outside(text, "holds '..'")
        if os.path.expanduser(text) != text:
            raise self._outside(text, "starts at a home folder")
        if _has_scheme(text) or os.path.isabs(text):
            location = text
        else:
            location = f"{self.names[0].rstrip('/')}/{text.removeprefix('./')}"
        if _has_scheme(location):
            inside = any(f"{location}/".startswith(f"{n}/") for n in self.names if is_url(n))
        else:
            inside = self.holds(_split_at_glob(location)[0])
        if not inside:
            raise self._outside(text, "is outside the roots")
        return location

    def holds(self, path: str) -> bool:
        """Return whether a local path is in a root, once its links are resolved."""
        real = Path(os.path.realpath(path))
        return any(real.is_relative_to(folder) for folder in self.real_folders)

    def require_no_links_out(self, locations: Iterable[str], max_files: int | None = None) -> None:
        """Refuse if any file that a reader of `locations` could open links out of the roots."""
        seen: set[str] = set()
        local = (location for location in locations if not is_url(location))
        files = (
            file for each in local for file in self._reachable_paths(*_split_at_glob(each), seen)
        )
        try:
            for _ in itertools.islice(files, max_files):
                pass  # the generators check each path as they reach it
        except OSError as error:
            raise InputError(
                f"The service cannot list {error.filename}: {error.strerror}. "
                "Check the path and its permissions."
            ) from error

    def _reachable_paths(self, path: str, parts: Sequence[str], seen: set[str]) -> Iterator[str]:
        """Check and yield every path below `path` that the glob `parts` could match.

        Readers differ in how they glob, so it errs towards too many, and includes hidden files.
        """
        yield path
        if not os.path.lexists(path):
            return
        self._require_inside(path)
        if not parts or any("**" in part for part in parts) or not os.path.isdir(path):
            yield from self._files_in(path, seen)
            return
        names = fnmatch.filter(os.listdir(path), parts[0]) if glob.has_magic(parts[0]) else []
        for name in {*names, parts[0]}:
            yield from self._reachable_paths(os.path.join(path, name), parts[1:], seen)

    def _files_in(self, top: str, seen: set[str]) -> Iterator[str]:
        pending = [top]
        while pending:
            path = os.path.realpath(pending.pop())
            if path in seen:
                continue
            seen.add(path)
            if not os.path.isdir(path):
                if os.path.exists(path) and not os.path.isfile(path):
                    raise InputError(f"{path} is a pipe, socket or device. Use ordinary files.")
                yield path
                continue
            with os.scandir(path) as entries:
                for entry in entries:
                    if entry.is_symlink():
                        self._require_inside(entry.path)
                    if not entry.is_file(follow_symlinks=False):
                        pending.append(entry.path)
                    yield entry.path

    def _require_inside(self, path: str) -> None:
        if not self.holds(path):
            raise self._outside(path, "is a link that leaves the roots")

    def _outside(self, text: str, why: str) -> InputError:
        shown = re.sub(r"://[^/]*@", "://…@", text)  # a password is not repeated
        return InputError(f"{shown!r} {why}. Name something in: {', '.join(self.names)}.")


def is_url(location: str) -> bool:
    """Return whether a location is a URL, and not a local path."""
    return "://" in location


def _has_scheme(text: str) -> bool:
    """Return whether fsspec would read the text as a URL, as it does "file:/x" and "data:,x"."""
    scheme, colon, _ = text.partition(":")
    return is_url(text) or bool(colon and scheme in fsspec.available_protocols())


def _split_at_glob(path: str) -> tuple[str, Sequence[str]]:
    parts = Path(path).parts
    plain = list(itertools.takewhile(lambda part: not glob.has_magic(part), parts))
    return os.path.join(*plain), parts[len(plain) :]


def _checked_root(root: str) -> str:
    if is_url(root):
        if not _OBJECT_STORE.fullmatch(root):
            raise InputError(
                "A URL given as --root must be an object-store prefix without credentials, as in "
                "s3://bucket/lake (or gs://, az://, abfs://)."
            )
        try:
            fsspec.get_filesystem_class(root.partition(":")[0])
        except (ImportError, ValueError) as error:
            remedy = 'the extra "bgp-dask[s3]"' if root.startswith("s3") else "its fsspec driver"
            raise InputError(f"To use --root {root}, install {remedy}. ({error})") from error
        name = root.rstrip("/")
    else:
        name = os.path.abspath(os.path.expanduser(root))
        if not root or not os.path.isdir(name):
            raise InputError(f"--root {root!r} is not a folder. Create it, or correct the path.")
    if glob.has_magic(name) or "::" in name:
        raise InputError(
            f"--root {name} would be read as a glob or a chained URL. Give a path or a link to "
            "it without *, ?, [ or ::."
        )
    return name
