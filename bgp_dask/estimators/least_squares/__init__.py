"""The ways from a problem to an estimate, and the choice among them."""
