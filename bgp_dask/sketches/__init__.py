"""Making, merging and updating the records that a `Sketch` holds."""

from .fingerprints import origin_of
from .growing import appended, updated
from .making import blank_record, filled, make_record
from .merging import merged
from .selecting import plan_of, subset

__all__ = [
    "appended",
    "blank_record",
    "filled",
    "make_record",
    "merged",
    "origin_of",
    "plan_of",
    "subset",
    "updated",
]
