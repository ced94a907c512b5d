"""Dense linear algebra on the small matrices that reach the driver, with NumPy and SciPy only."""
