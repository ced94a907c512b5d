"""The draws, the Hadamard transform and the pooling."""
