"""Anything a user has, as named float64 rows."""

from .design import Design, open_design
from .matrix import Matrix
from .opening import all_in_driver_memory, open_matrix
from .rows import Batch, RowStream

__all__ = [
    "Batch",
    "Design",
    "Matrix",
    "RowStream",
    "all_in_driver_memory",
    "open_design",
    "open_matrix",
]
