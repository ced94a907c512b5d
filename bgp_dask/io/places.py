"""Paths and URLs: reaching them, retrying them, and showing them without their credentials."""

import contextlib
import os
import re
import time
import urllib.parse
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any, TypeVar

import fsspec

from ..errors import BGPError, InputError, RunError
from ..options import JsonObject

T = TypeVar("T")

RETRY_PAUSES = (0.1, 0.3, 1.0, 3.0)
"""The seconds to wait before each retry. More outlasts longer outages, but fails later."""
_PERMANENT_ERRORS = (
    BGPError,
    FileNotFoundError,
    ImportError,
    IsADirectoryError,
    MemoryError,
    NotADirectoryError,
    NotImplementedError,
    PermissionError,
    TypeError,
    ValueError,
)
"""The errors that a retry would not cure."""
_DRIVER_EXTRAS = {"http": "http", "https": "http", "s3": "s3", "s3a": "s3"}
_USER_INFO = re.compile(r"(?<=://)[^/\s]*@")
_QUERY = re.compile(r"(https?://[^\s?'\"]*)\?[^\s'\"]*")
_SECRET_OPTION = re.compile("key|secret|token|pass|auth|cred|sas|cookie|connection|header", re.I)


def without_credentials(text: str) -> str:
    """Return the text with the user, password and web query of each URL removed."""
    return _QUERY.sub(r"\1", _USER_INFO.sub("", text))


def is_transient(error: Exception) -> bool:
    """Return whether trying again might cure an error."""
    status = getattr(error, "status", None)
    if isinstance(status, int):
        return status >= 500 or status in (408, 429)
    return not isinstance(error, _PERMANENT_ERRORS) and "Credentials" not in type(error).__name__


def retried(call: Callable[..., T], *arguments: Any, **options: Any) -> T:
    """Call a function, and retry it after a pause while it raises transient errors."""
    for pause in RETRY_PAUSES:
        try:
            return call(*arguments, **options)
        except Exception as error:  # each file system raises its own kinds
            if not is_transient(error):
                raise
        time.sleep(pause)
    return call(*arguments, **options)


@dataclass(frozen=True, repr=False, eq=False)
class Place:
    """An absolute path, or a URL with the options that open it."""

    url: str
    options: JsonObject = field(default_factory=dict)

    @classmethod
    def of(cls, path: Any, storage_options: JsonObject | None) -> "Place":
        """Return the place for a path or URL that the user gave."""
        if not isinstance(storage_options, dict | None):
            raise InputError("storage_options must be a dict of fsspec options.")
        url = os.fsdecode(path)
        if url.startswith("file://"):
            url = url[7:] if os.path.exists(url[7:]) else urllib.parse.unquote(url[7:])
        if "://" in url:
            return cls(url.rstrip("/"), dict(storage_options or {}))
        return cls(os.path.abspath(os.path.expanduser(url)))  # workers have their own directories

    def __repr__(self) -> str:
        return without_credentials(self.url)

    @property
    def is_local(self) -> bool:
        return "://" not in self.url

    @property
    def is_web(self) -> bool:
        return self.url.startswith(("http://", "https://"))

    @property
    def fresh_options(self) -> JsonObject:
        """The options with cached listings turned off by default, as those would hide changes."""
        return {"use_listings_cache": False, **self.options}

    def file_system(self) -> tuple[Any, str]:
        """Return the fsspec file system, and this place's path in it."""
        if self.is_local:
            return fsspec.filesystem("file"), self.url
        return fsspec.url_to_fs(self.url, **self.fresh_options)

    def at(self, path: str) -> "Place":
        """Return the place of another path in the same file system, as its listings spell it."""
        if self.is_local or "://" in path:
            return Place(path, self.options)
        own = self.file_system()[1].lstrip("/")
        return Place(self.url.removesuffix(own) + path.lstrip("/"), self.options)

    def child(self, name: str) -> "Place":
        """Return the place of a name inside this folder."""
        return Place(f"{self.url}/{name}", self.options)

    def ask(self, method: str, *arguments: Any, **options: Any) -> Any:
        """Call one of the file system's methods on this path, with retries if it is remote."""
        file_system, path = self.file_system()
        call = getattr(file_system, method)
        if self.is_local:
            return call(path, *arguments, **options)
        return retried(call, path, *arguments, **options)

    def info(self) -> JsonObject:
        """Return fsspec's details of this path, such as its type and size."""
        try:
            return dict(self.ask("info"))
        except FileNotFoundError:
            if not self.is_web:
                raise
        # fsspec reports any failure of a web server here as a missing file, but not in a read.
        self.ask("cat_file", start=0, end=1)
        return dict(self.ask("info"))

    @contextlib.contextmanager
    def explained(self, label: str, opening: bool = False, writing: bool = False) -> Iterator[None]:
        """Turn a failure in this block into a `BGPError` that holds no credentials.

        `label` is what the message calls this place. The block is taken to be reading it, unless it
        is `opening` it for the first time or `writing` it.
        """
        try:
            yield
        except (BGPError, MemoryError):
            raise
        except Exception as error:  # each codec and file system raises its own kinds
            cause = error if self.is_local else None
            raise self._explanation(label, error, opening, writing) from cause

    def _explanation(self, label: str, error: Exception, opening: bool, writing: bool) -> BGPError:
        detail = self._scrubbed(f"{type(error).__name__}: {error}").rstrip(".")
        if isinstance(error, ImportError):
            extra = _DRIVER_EXTRAS.get(self.url.partition("://")[0])
            remedy = f'the extra "bgp-dask[{extra}]"' if extra else "its fsspec driver"
            return InputError(f"Cannot open {label} at {self}: install {remedy}. ({detail})")
        if opening and (self.is_local or not is_transient(error)):
            remedy = "" if self.is_local else " Check the URL and storage_options."
            return InputError(f"Cannot open {label} at {self}: {detail}.{remedy}")
        if isinstance(error, FileNotFoundError):
            return RunError(
                f"A worker cannot see {label} at {self}. Every worker needs the data at the same "
                "path or URL: put it on shared storage."
            )
        if writing:
            return RunError(f"Could not write {label} at {self}: {detail}.")
        return RunError(
            f"Could not read {label} at {self}: {detail}. "
            "Check that the store is reachable and undamaged."
        )

    def _scrubbed(self, text: str) -> str:
        for secret in _secrets(self.options, secret=False):
            text = text.replace(secret, "***")
        return without_credentials(text)


def _secrets(value: Any, secret: bool) -> Iterator[str]:
    if isinstance(value, dict):
        for key, inner in value.items():
            yield from _secrets(inner, secret or bool(_SECRET_OPTION.search(str(key))))
    elif isinstance(value, list | tuple):
        for inner in value:
            yield from _secrets(inner, secret)
    elif secret and isinstance(value, str) and len(value) > 3:
        yield value
