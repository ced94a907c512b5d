"""Runs the command line, as `python -m bgp_dask`."""

from .cli import main

if __name__ == "__main__":
    main()
