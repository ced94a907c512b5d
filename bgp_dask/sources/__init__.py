"""Anything that a user has, as named columns that a task reads for itself."""
