"""What users hold."""

from .fit import Fit
from .sketch import Sketch, merge, open_sketch

__all__ = ["Fit", "Sketch", "merge", "open_sketch"]
