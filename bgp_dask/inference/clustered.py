"""Clustered errors, whose meat is Σ s_g·s_gᵀ, where s_g is the sum of the scores in cluster g.

Clustering in two dimensions, such as by firm and by year, gives the meat of each, less that of
their intersection. The covariance is multiplied by (n − 1)/(n − K)·G/(G − 1), for n rows and the G
clusters of the dimension that has fewest. K counts the coefficients and the absorbed levels, but
not an effect that is nested in the clusters.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..absorb.demeaning import Projection
from ..accumulators.tables import added_by_level, with_room
from ..arrays import Codes, Floats
from ..data.keys import IntegerIndex, KeyIndex, paired, unpaired
from ..errors import InputError, warn
from ..formula.spec import Spec
from ..kernels.groups import ABSENT, is_nested
from ..linalg.solution import Solution
from ..messages import setting
from .sandwich import Covariance, Errors, ScoreBatch, sandwich_product

FEW_CLUSTERS = 10
"""With fewer, the errors are so unreliable that the fit warns."""
_ROUNDING = 1e-10
"""An eigenvalue of the correlations that is negative by less than this is only rounding."""


@dataclass(eq=False)
class _Dimension:
    """The scores of the clusters in one dimension, such as the firms."""

    index: KeyIndex | None
    """The clusters' codes. None if they are the levels of an effect, and have its codes."""
    scores: Floats
    """A row for each cluster: its summed scores for [X, y, 1], and then its number of rows."""
    nested: dict[int, Codes]
    """For each effect that may yet prove to be nested in the clusters, each level's cluster."""

    @property
    def n_clusters(self) -> int:
        """How many of the clusters have rows."""
        return int(np.count_nonzero(self.scores[:, -1]))


@dataclass(eq=False)
class _ClusterScores:
    dimensions: list[_Dimension]
    cells: IntegerIndex
    """The pairs of clusters that occur, if there are two dimensions."""
    cell_scores: Floats


class Clustered(Covariance[_ClusterScores]):
    """The covariance that allows for any correlation within each of the spec's clusters."""

    grows = True

    def __init__(
        self, spec: Spec, solution: Solution, effects: Sequence[Projection], by_qr: bool
    ) -> None:
        super().__init__(spec, solution, effects, by_qr)
        self._levels = [len(effect.index) for effect in effects]
        self._fitted_levels = [effect.fitted_levels for effect in effects]
        # Clusters that are also an absorbed effect reuse its codes. Others have None here.
        names = [effect.name for effect in spec.effects]
        self._matching_effects = [
            names.index(c.name) if c.name in names else None for c in spec.clusters
        ]

    def start(self) -> _ClusterScores:
        dimensions = []
        for grouping, effect in zip(self.spec.clusters, self._matching_effects, strict=True):
            nested = {j: np.full(n, ABSENT, np.int32) for j, n in enumerate(self._levels)}
            index = KeyIndex(len(grouping.parts)) if effect is None else None
            scores = np.zeros((0 if effect is None else self._levels[effect], self.width + 1))
            dimensions.append(_Dimension(index, scores, nested))
        return _ClusterScores(dimensions, IntegerIndex(), np.zeros((0, self.width + 1)))

    def add(self, meat: _ClusterScores, scores: ScoreBatch) -> None:
        found, levels, residuals = [], scores.effect_codes, scores.residuals[:, 0]
        matched = zip(meat.dimensions, self.spec.clusters, self._matching_effects, strict=True)
        for own, grouping, effect in matched:
            if effect is not None:
                codes, count = levels[effect], len(own.scores)
            elif own.index is not None:
                codes = own.index.codes(scores.batch.keys(grouping), grow=True)
                count = len(own.index)
            own.scores = added_by_level(own.scores, count, codes, scores.rows, residuals)
            own.nested = {j: t for j, t in own.nested.items() if is_nested(levels[j], codes, t)}
            found.append(codes)
        if len(found) == 2:
            cells = meat.cells.codes(paired(*found), grow=True)
            meat.cell_scores = added_by_level(
                meat.cell_scores, len(meat.cells), cells, scores.rows, residuals
            )

    def merge(self, earlier: _ClusterScores, later: _ClusterScores) -> _ClusterScores:
        dimensions, recodes = zip(*map(_joined, earlier.dimensions, later.dimensions), strict=True)
        if len(dimensions) == 1:
            return _ClusterScores([*dimensions], earlier.cells, earlier.cell_scores)
        (first, second), cells = unpaired(later.cells.keys), IntegerIndex()
        cells.codes(earlier.cells.keys, grow=True)
        codes = cells.codes(paired(recodes[0][first], recodes[1][second]), grow=True)
        scores = _summed(earlier.cell_scores, later.cell_scores, codes, len(cells))
        return _ClusterScores([*dimensions], cells, scores)

    def errors(self, meat: _ClusterScores, solution: Solution) -> Errors:
        counts = [dimension.n_clusters for dimension in meat.dimensions]
        self._check_counts(counts)
        one_way = [sandwich_product(solution, own.scores) for own in meat.dimensions]
        covariance = np.sum(one_way, axis=0)
        if len(meat.dimensions) == 2:
            covariance -= sandwich_product(solution, meat.cell_scores)
        nested = {j for dimension in meat.dimensions for j in dimension.nested}
        parameters = solution.model_df + solution.absorbed_df
        parameters -= sum(self._fitted_levels[j] - 1 for j in nested)
        n, clusters = solution.n_rows, min(counts)
        covariance *= (n - 1) / (n - parameters) if n > parameters else math.nan
        covariance *= clusters / (clusters - 1)
        if len(counts) == 2 and (mended := _without_negative_eigenvalues(covariance)) is not None:
            covariance = mended
            warn(
                "The two-way clustered covariance had a negative eigenvalue, which was set to "
                "zero. That is usual with few clusters; compare it with clustering one way."
            )
        return Errors.of(solution, covariance, counts)

    def describe_size(self, meat: _ClusterScores) -> str:
        named = zip(meat.dimensions, self.spec.clusters, strict=True)
        sizes = [f"{len(own.index or own.scores):,} clusters of {each.name}" for own, each in named]
        if meat.cells:
            sizes.append(f"{len(meat.cells):,} pairs of them")
        return f"{', '.join(sizes)} so far, by {self.width} columns,"

    def _check_counts(self, counts: list[int]) -> None:
        for grouping, count in zip(self.spec.clusters, counts, strict=True):
            if count == 1:
                raise InputError(
                    f"The kept rows have only 1 cluster of {grouping.name}, so its errors cannot "
                    "be estimated. Cluster by something finer, or use "
                    + setting("cov", "HC1")
                    + "."
                )
            if count < FEW_CLUSTERS:
                warn(
                    f"There are only {count} clusters of {grouping.name}, so the clustered errors "
                    "are unreliable, and usually too small."
                )


def _joined(earlier: _Dimension, later: _Dimension) -> tuple[_Dimension, Codes]:
    """Return the scores of both, and the codes that the clusters of `later` have there."""
    index, codes = None, np.arange(len(later.scores), dtype=np.int32)
    if earlier.index is not None and later.index is not None:
        index, codes = earlier.index.joined(later.index)
    nested = {}
    for j in earlier.nested.keys() & later.nested.keys():
        seen, both = np.flatnonzero(later.nested[j] != ABSENT), earlier.nested[j].copy()
        if is_nested(seen.astype(np.int32), codes[later.nested[j][seen]], both):
            nested[j] = both
    count = len(codes) if index is None else len(index)
    return _Dimension(index, _summed(earlier.scores, later.scores, codes, count), nested), codes


def _summed(earlier: Floats, later: Floats, codes: Codes, count: int) -> Floats:
    total = with_room(earlier[:count].copy(), count)
    total[codes] += later[: len(codes)]
    return total


def _without_negative_eigenvalues(covariance: Floats) -> Floats | None:
    """Return the covariance with its negative eigenvalues set to zero, or None if it has none."""
    if not covariance.size or not np.isfinite(covariance).all():
        return None
    unit = np.sqrt(np.abs(covariance.diagonal()))
    unit[unit == 0] = 1
    if np.linalg.eigvalsh(covariance / unit / unit[:, None])[0] > -_ROUNDING:
        return None
    order = np.argsort(-unit)  # a graded matrix keeps its small eigenvalues this way round
    values, vectors = np.linalg.eigh(covariance[np.ix_(order, order)])
    root = vectors[np.argsort(order)] * np.sqrt(values.clip(0))
    return np.asarray(root @ root.T)
