"""The one table of covariances, which serves every model."""

from typing import Any

from ..formula.spec import Spec
from .clustered import Clustered
from .robust import HC0, HC1
from .sandwich import Covariance

COVARIANCES: dict[str, type[Covariance[Any]] | None] = {
    "classical": None,
    "HC0": HC0,
    "HC1": HC1,
    "clustered": Clustered,
}
"""Each covariance by its name. The classical one needs no scores, and so no read of its own."""


def covariance_name(spec: Spec, cov: str) -> str:
    """Return the name of the covariance that a fit has. Clusters take the place of its `cov`."""
    return "clustered" if spec.clusters else cov
