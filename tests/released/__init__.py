"""What each release promised, checked through the public interface alone.

Nothing here may import a submodule of bgp_dask. `recorded/` has a folder for each release, named
by its commit, and `releases.py` says what is in each. A later release may add to the interface,
but a failure here means that it would break somebody's code, seeds or files.
"""
