"""All graphs and clusters."""

from .admission import admit, also_requiring
from .connecting import compute_by_default, open_runner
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
    "also_requiring",
    "compute_by_default",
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
