"""The reads of a generalised linear model."""
