"""Error responses. Every refusal is `{"detail": "the cause, and the remedy"}`."""

import difflib
import json
import sqlite3
from collections.abc import Mapping
from typing import Any

from fastapi import FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError
from starlette.exceptions import HTTPException

from ...errors import BGPError, InputError
from ..limits import Busy
from ..records import Conflict, NoSuchJob

_STATUSES = {NoSuchJob: 404, Conflict: 409, InputError: 422, Busy: 429, BGPError: 503}
_MAX_FAULTS, _MAX_NAME_LENGTH = 5, 80
"""A refusal lists this many of a request's faults, and quotes this much of an unknown name."""
_RETRY = {"Retry-After": "5"}


def problem(status: int, detail: str, headers: Mapping[str, str] | None = None) -> Response:
    """Return an error response with this status and explanation."""
    # ASCII, since a request's text need not be valid Unicode.
    return Response(json.dumps({"detail": detail}), status, headers, "application/json")


def add_error_handlers(app: FastAPI) -> None:
    """Make the app answer each expected kind of failure with a `problem`."""

    @app.exception_handler(BGPError)
    async def ours(_: Request, error: BGPError) -> Response:
        status = next(status for kind, status in _STATUSES.items() if isinstance(error, kind))
        return problem(status, str(error), _RETRY if status in (429, 503) else None)

    @app.exception_handler(sqlite3.Error)
    async def records(_: Request, error: sqlite3.Error) -> Response:
        detail = f"The job records cannot be used ({error}), so nothing changed. Check their disk."
        return problem(503, detail, _RETRY)

    @app.exception_handler(RequestValidationError)
    async def invalid(_: Request, error: RequestValidationError) -> Response:
        return problem(422, " ".join(map(_fault_text, error.errors()[:_MAX_FAULTS])))

    @app.exception_handler(HTTPException)
    async def routing(_: Request, error: HTTPException) -> Response:
        if error.status_code == 400:  # too deep for the JSON reader, or not Unicode
            return problem(422, "The body cannot be read. Send one flat JSON object, in UTF-8.")
        detail = f"{error.detail}. /openapi.json describes the routes."
        return problem(error.status_code, detail, error.headers)


def _fault_text(fault: Mapping[str, Any]) -> str:
    """Word one of pydantic's errors. It never repeats a value, which may be a credential."""
    if fault["type"] == "json_invalid":
        return f"The body is not JSON: {fault['ctx']['error']} at character {fault['loc'][-1]}."
    if fault["type"] in ("union_tag_not_found", "union_tag_invalid"):
        return (
            'A job needs a "kind": "fit", "regress", "path", "predict", "sketch" or "update". '
            "To solve a stored sketch, POST /v1/sketches/solve."
        )
    if fault["type"] == "extra_forbidden":
        name = str(fault["loc"][-1])[:_MAX_NAME_LENGTH]
        if name == "storage_options":
            return "storage_options is refused: credentials and endpoints are the operator's."
        known = fault["input"]  # `Body` put the known names in place of the field's value
        close = difflib.get_close_matches(name.lower(), known, n=1, cutoff=0.8)
        hint = f" Did you mean {close[0]!r}?" if close else ""
        return f"{name!r} is not an option here.{hint} /openapi.json lists the options."
    # The rest of a location names the alternatives of a union, as in "list[str]".
    names = [part for part in fault["loc"] if str(part).isidentifier() and part != "int"]
    return f"{names[-1]}: {fault['msg'].removeprefix('Value error, ').rstrip('.')}."
