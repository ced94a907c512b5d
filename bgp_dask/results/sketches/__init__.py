"""Making, merging and updating the state that a `Sketch` holds."""
