"""From a source's named columns to the rows of a regression."""
