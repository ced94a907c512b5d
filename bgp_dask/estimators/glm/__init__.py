"""Generalised linear models, in as few reads as Newton's method allows."""
