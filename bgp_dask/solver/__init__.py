"""The small problem, on the driver. NumPy and SciPy only."""

from .columns import Columns
from .refinement import refine
from .solution import Solution
from .solve import solve_exact, solve_sketch

__all__ = ["Columns", "Solution", "refine", "solve_exact", "solve_sketch"]
