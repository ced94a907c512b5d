"""From a formula and a table to rows. Nothing here knows how they will be fitted."""
