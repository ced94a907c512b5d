"""--report: a fit as one HTML page."""

import contextlib
import os
import uuid
from typing import Any

from ..errors import InputError, RunError


def check_report_path(path: str | None, inputs: list[str], storage_options: Any) -> None:
    """Before the work, so that a slip costs nothing."""
    if path is None:
        return
    from ..io.places import Place
    from ..storage.outputs import require_outside

    folder = os.path.dirname(os.path.abspath(path))
    if not os.path.isdir(folder) or not os.access(folder, os.W_OK) or os.path.isdir(path):
        raise InputError(f"Cannot write the report {path}. Name a file in a writable local folder.")
    if os.path.lexists(path) and not path.lower().endswith((".html", ".htm")):
        raise InputError(f"{path} exists and is no .html file, so the report will not replace it.")
    require_outside(Place.of(path, None), inputs, storage_options)


def write_report(path: str | None, fit: Any) -> None:
    if path is None:
        return
    from ..report.html import report_page

    draft = f"{path}.{uuid.uuid4().hex}"
    try:
        with open(draft, "x", encoding="utf-8") as file:
            file.write(report_page(fit.to_dict()))
        os.replace(draft, path)
    except OSError as error:
        raise RunError(f"Could not write the report {path}: {error.strerror}.") from error
    finally:
        with contextlib.suppress(OSError):
            os.unlink(draft)
