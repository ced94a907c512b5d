"""The routes of `regress`."""
