"""All graphs and clusters."""

from .admission import admit
from .connecting import open_runner
from .findings import finite_value, require_rows, warn_of_absent_chunks
from .passes import exact_triangle, typical_values
from .reduction import Partial
from .refining import DataPasses
from .runner import Progress, Runner
from .sketching import lazy_sketch, make_sketch, sketch_segments

__all__ = [
    "DataPasses",
    "Partial",
    "Progress",
    "Runner",
    "admit",
    "exact_triangle",
    "finite_value",
    "lazy_sketch",
    "make_sketch",
    "open_runner",
    "require_rows",
    "sketch_segments",
    "typical_values",
    "warn_of_absent_chunks",
]
