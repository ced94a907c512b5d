"""The small problem, on the driver. NumPy and SciPy only."""

from .columns import Columns
from .solution import Solution
from .solve import solve_exact, solve_sketch

__all__ = ["Columns", "Solution", "solve_exact", "solve_sketch"]
