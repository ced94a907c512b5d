"""Parsing formulas and filters, and evaluating them on rows. Nothing here fits a model."""
