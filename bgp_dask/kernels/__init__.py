"""Serial numba kernels that release the GIL, and their building blocks.

Compiled code checks no bounds. Where a kernel has no wrapper that does, its caller must.
"""
