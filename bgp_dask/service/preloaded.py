"""The modules that the fork server loads, so that child processes start in milliseconds.

They are imported here, where the linters check each name, and not listed as strings, because the
fork server would ignore a misspelt one.
"""

from importlib.util import find_spec

from ..engine import cluster  # noqa: F401
from . import action_process  # noqa: F401

if find_spec("pyarrow"):
    from ..sources import parquet  # noqa: F401
    from ..sources.csv import source  # noqa: F401
