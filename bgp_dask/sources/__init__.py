"""Anything a user has, as named float64 rows."""

from .design import Design, open_design
from .encoding import Column, Encoding, sorted_levels
from .matrix import Matrix, Part
from .opening import Reading, all_in_driver_memory, list_parts, open_matrix
from .rows import Batch, RowStream

__all__ = [
    "Batch",
    "Column",
    "Design",
    "Encoding",
    "Matrix",
    "Part",
    "Reading",
    "RowStream",
    "all_in_driver_memory",
    "list_parts",
    "open_design",
    "open_matrix",
    "sorted_levels",
]
