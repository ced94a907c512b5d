"""The paper's sketch: its sizes, its kernels, its graphs and its stored state."""
