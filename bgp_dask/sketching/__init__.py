"""The paper's sketch: its sizes, its plans, its kernels, and the graphs that make it."""
