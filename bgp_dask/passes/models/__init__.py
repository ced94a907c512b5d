"""Passes over the rows of a formula."""
