"""The modules that the fork server loads, so that child processes start in milliseconds.

The fork server ignores an ImportError. They are imported here so that the linters check each name.
"""

from importlib.util import find_spec

from ..engine import cluster  # noqa: F401
from . import action_process  # noqa: F401

if find_spec("pyarrow"):
    from ..sources import parquet  # noqa: F401
    from ..sources.csv import source  # noqa: F401
