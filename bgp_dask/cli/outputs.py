"""What a command does with its result: print it, save the fit, and write the HTML report."""

import contextlib
import json
import os
import uuid
from typing import TYPE_CHECKING, Any

from ..errors import InputError, RunError
from ..options import JsonObject

if TYPE_CHECKING:
    from .. import Fit, Plan, Sketch
    from ..results.path import Path


def print_result(result: "Fit | Path | Plan | Sketch", as_json: bool) -> None:
    """Print a result as a table, or as JSON."""
    print(json.dumps(result.to_dict(), allow_nan=False) if as_json else result)


class OutputFiles:
    """The files that --report and --save ask for, either of which may be None.

    Make it before the fit. It refuses a path that cannot be written, or that lies in the inputs.
    """

    def __init__(
        self,
        report: str | None,
        save: str | None,
        overwrite: bool,
        inputs: list[Any],
        storage_options: JsonObject | None,
    ) -> None:
        self._report, self._save = report, save
        self._overwrite, self._storage_options = overwrite, storage_options
        if report is not None:
            _check_report_path(report, inputs, storage_options)
        if save is not None:
            _check_save_path(save, overwrite, inputs, storage_options)
        elif overwrite:
            raise InputError("--overwrite applies to --save. Give that too, or drop it.")

    def write(self, result: "Fit | Path") -> None:
        """Save the fit (of a penalty path, the best one), and then write the report."""
        from ..results.path import Path

        if self._save is not None:
            fit = result.best if isinstance(result, Path) else result
            fit.save(self._save, overwrite=self._overwrite, storage_options=self._storage_options)
        if self._report is not None:
            _write_report(self._report, result.to_dict())


def _check_save_path(path: str, overwrite: bool, inputs: list[str], storage_options: Any) -> None:
    from ..storage.fit_file import FitFile
    from ..storage.overlap import require_outside

    file = FitFile(path, storage_options)
    require_outside(file.place, inputs, storage_options)
    file.require_writable(overwrite)


def _check_report_path(path: str, inputs: list[str], storage_options: Any) -> None:
    from ..io.places import Place
    from ..storage.overlap import require_outside

    folder = os.path.dirname(os.path.abspath(path))
    if not os.path.isdir(folder) or not os.access(folder, os.W_OK) or os.path.isdir(path):
        raise InputError(f"Cannot write the report {path}. Name a file in a writable local folder.")
    if os.path.lexists(path) and not path.lower().endswith((".html", ".htm")):
        raise InputError(f"{path} exists and is no .html file, so the report will not replace it.")
    require_outside(Place.of(path, None), inputs, storage_options)


def _write_report(path: str, values: JsonObject) -> None:
    from ..report.html import report_page

    draft = f"{path}.{uuid.uuid4().hex}"
    try:
        with open(draft, "x", encoding="utf-8") as file:
            file.write(report_page(values))
        os.replace(draft, path)
    except OSError as error:
        raise RunError(f"Could not write the report {path}: {error.strerror}.") from error
    finally:
        with contextlib.suppress(OSError):
            os.unlink(draft)
