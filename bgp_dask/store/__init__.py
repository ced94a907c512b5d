"""The on-disk format of a sketch, and nothing else. docs/format.md describes it."""

from .record import Absorbed, Record, Run, Source, Unfinished
from .shelf import Shelf

__all__ = ["Absorbed", "Record", "Run", "Shelf", "Source", "Unfinished"]
