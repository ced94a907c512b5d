"""What one read of the rows can compute. Each is an `engine.passes.Pass`."""
