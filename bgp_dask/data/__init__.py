"""Turning the data that a user passed into batches of rows, and reading those.

`arguments` and `formulas` open the data and make a spec. A `Table` cuts the sources into stretches
of rows, which `batching` turns into batches. A `Dataset` feeds those to accumulators.
"""
