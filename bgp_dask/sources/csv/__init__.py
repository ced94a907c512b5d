"""CSV and its relatives, as people save them. Arrow parses; this works out what to tell it."""
