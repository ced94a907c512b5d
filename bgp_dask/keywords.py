"""The groups of options that the library, the command line and the service pass along by name."""

from typing import Any

DATA = (
    "intercept",
    "weights",
    "features",
    "categorical",
    "missing",
    "storage_options",
    "csv_options",
    "absent_chunks",
)
SIZING = ("eps", "delta", "sketch_rows", "pool_size", "rule", "constants", "method")


def sizing_and_data(options: dict[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    sizing, data = ({k: options[k] for k in names if k in options} for names in (SIZING, DATA))
    return sizing, data
