"""Lasso, ridge and elastic-net paths, and their held-out errors, from each fold's sums."""
