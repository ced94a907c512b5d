"""All graphs and clusters."""

from .admission import admit
from .connecting import open_runner
from .passes import exact_triangle, require_rows, typical_values
from .reduction import Partial
from .refining import DataPasses
from .runner import Progress, Runner
from .sketching import finite_value, lazy_sketch, make_sketch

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
    "typical_values",
]
