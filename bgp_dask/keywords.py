"""The groups of options that the library, the command line and the service pass along by name."""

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
