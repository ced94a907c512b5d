"""Version 1 of the service's job records, in SQLite. It is frozen."""

import json
import sqlite3

from ..errors import InputError
from ..options import JsonObject

FORMAT_VERSION = 1
_APPLICATION_ID = int.from_bytes(b"BGPJ")
_SCHEMA = f"""
BEGIN;
CREATE TABLE jobs (
    number INTEGER PRIMARY KEY AUTOINCREMENT,
    id TEXT NOT NULL UNIQUE,
    idempotency_key TEXT UNIQUE,
    fingerprint TEXT NOT NULL,
    kind TEXT NOT NULL,
    state TEXT NOT NULL,
    attempts INTEGER NOT NULL DEFAULT 0,
    created_at TEXT NOT NULL,
    started_at TEXT,
    finished_at TEXT,
    error TEXT,
    first_root TEXT NOT NULL,
    request TEXT NOT NULL,
    warnings TEXT NOT NULL DEFAULT '[]',
    result TEXT
);
CREATE INDEX jobs_by_state ON jobs (state, number);
PRAGMA application_id = {_APPLICATION_ID};
PRAGMA user_version = {FORMAT_VERSION};
COMMIT;
"""
_JSON_COLUMNS = ("error", "first_root", "request", "warnings", "result")


def prepare(database: sqlite3.Connection, path: str) -> None:
    """Create the tables in an empty database, and refuse a foreign or newer one."""
    if not database.execute("SELECT 1 FROM sqlite_master").fetchone():
        database.executescript(_SCHEMA)
    if database.execute("PRAGMA application_id").fetchone()[0] != _APPLICATION_ID:
        raise InputError(f"{path} is not a job database of bgp-dask. Choose another --state.")
    if (version := database.execute("PRAGMA user_version").fetchone()[0]) > FORMAT_VERSION:
        raise InputError(
            f"{path} has format version {version}, and this bgp-dask reads up to "
            f"{FORMAT_VERSION}. Upgrade it, or choose another --state."
        )
    database.executescript("PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL;")


def encoded(*values: object) -> list[str | None]:
    """Return each value as JSON text for a column, leaving None as NULL.

    JSON also carries text that is not valid Unicode, as a file's name may be.
    """
    return [None if value is None else json.dumps(value, allow_nan=False) for value in values]


def decoded(row: sqlite3.Row) -> JsonObject:
    """Return a job's row as a dictionary, with its JSON columns parsed."""
    return {k: json.loads(v) if k in _JSON_COLUMNS and v else v for k, v in dict(row).items()}
