"""What the first release promised, checked through its public interface alone.

Nothing here may import a submodule of bgp_dask. A later release may add to what is in `recorded/`,
but a failure here means that it would break somebody's code, seeds or files.
"""
