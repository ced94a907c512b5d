"""Estimators, each of which says what it needs summed and turns the sums into an estimate."""
