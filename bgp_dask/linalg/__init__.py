"""The small problem, on the driver. NumPy and SciPy only."""
