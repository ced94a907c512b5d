"""Readers that present any supported input as named columns, which each task reads for itself."""
