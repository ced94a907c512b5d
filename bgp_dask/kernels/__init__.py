"""Serial numba kernels that release the GIL, and what they are built from."""
