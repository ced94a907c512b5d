"""The kernels that apply the sketch operator: random draws, Hadamard transform and pooling."""
