"""zarr arrays and groups."""
