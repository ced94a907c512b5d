"""Children are forked from a process that has loaded this, and so start in milliseconds.

That process passes over an ImportError in silence. Here the linters see every name.
"""

from importlib.util import find_spec

from ..engine import cluster  # noqa: F401
from . import work  # noqa: F401

if find_spec("pyarrow"):
    from ..sources import parquet  # noqa: F401
    from ..sources.csv import source  # noqa: F401
