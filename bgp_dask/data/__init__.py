"""From what a user passed to batches of rows, and the one runner that reads them.

`arguments` and `formulas` open the data and make a spec. A `Table` cuts the sources into
stretches of rows, which `batching` turns into batches. A `Dataset` feeds those to accumulators.
"""
