"""The sources for zarr arrays and groups."""
