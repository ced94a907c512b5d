"""A read at known coefficients: the columns free of any effects, and the scores for a sandwich."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from ..accumulators.tables import added, with_room
from ..arrays import Codes, Floats, Mask
from ..data.batch import Batch
from ..data.dataset import Budget, ModelPass
from ..data.keys import LevelIndex, WholeIndex, paired, unpaired
from ..errors import RunError
from ..formula.spec import Model
from ..kernels.compiled import readonly
from ..kernels.groups import ABSENT, share_owner, subtract_by_group
from ..linalg.products import Products


def data_changed() -> RunError:
    return RunError(
        "The data changed between two passes. Fit it again when nothing is writing to it, and "
        "persist a Dask collection that differs each time it runs."
    )


@dataclass(frozen=True, eq=False)
class Absorbed:
    """One effect."""

    index: LevelIndex
    projection: Floats
    """For each level, what it explains of each column of [X, y]."""
    alive: Mask | None
    """The levels that singletons have not emptied. None if all."""


@dataclass(eq=False)
class ClusterSums:
    index: LevelIndex | None
    """None if the clusters are the levels of an effect, and have its codes."""
    scores: Floats
    """The last column counts each cluster's rows."""
    owners: dict[int, Codes]
    """For each effect that may yet be nested in these clusters, its levels' clusters."""


@dataclass(eq=False)
class ScoreSums:
    within: Products
    """Of [X, residual], if there are effects."""
    meat: Products
    clusters: list[ClusterSums]
    cells: WholeIndex
    cell_scores: Floats
    """For each pair of two ways' clusters."""
    totals: Floats
    """The weighted sums of [X, y] about the shift, with singletons."""
    moments: Floats = field(default_factory=lambda: np.zeros(3))
    """The weighted sums of 1, y and y², about the shift."""
    rows: int = 0

    def __sizeof__(self) -> int:
        held = [self.cells, self.cell_scores, self.within.matrix, self.meat.matrix]
        for each in self.clusters:
            held += [each.scores, *each.owners.values(), *filter(None, [each.index])]
        return sum(each.nbytes for each in held)  # type: ignore[attr-defined]


@dataclass(frozen=True, eq=False)
class Scores(ModelPass[ScoreSums]):
    """X is taken about `shift`, and ends in ones if the model has an intercept."""

    stage = "scoring"
    model: Model
    shift: Floats
    coefficients: Floats
    effects: Sequence[Absorbed]
    robust: bool
    by_qr: bool

    def memory(self) -> int:
        effects = sum(each.index.nbytes + 2 * each.projection.nbytes for each in self.effects)
        return effects + 6 * 8 * len(self.shift) ** 2

    def compute(self, batches: Iterator[Batch], budget: Budget) -> ScoreSums:
        model, sums = self.model, self._blank()
        residual = np.r_[-self.coefficients, 1.0]
        for batch in batches:
            z = batch.matrix([np.ones(batch.rows)] * model.intercept + [batch.y])
            z -= self.shift
            weights = np.ones(batch.rows) if batch.weights is None else batch.weights
            sums.totals += weights @ z
            codes, alive = self._coded(batch)
            if alive is not None:
                batch, z, weights = batch.only(alive), z[alive], weights[alive]
                codes = [each[alive] for each in codes]
            y = z[:, -1].copy()
            sums.moments += [weights.sum(), weights @ y, (weights * y) @ y]
            sums.rows += len(z)
            for effect, own in zip(self.effects, codes, strict=True):
                subtract_by_group(
                    z, readonly(own, np.int32), readonly(effect.projection, np.float64)
                )
            z[:, -1] = errors = z @ residual
            if self.effects:
                sums.within.add(z if batch.weights is None else z * np.sqrt(weights)[:, None])
            if model.clusters:
                self._add_clusters(sums, batch, codes, z, weights * errors)
                self._require_room(sums, budget)
            elif self.robust:
                sums.meat.add(z[:, :-1] * (weights * errors)[:, None])
        return sums

    def merge(self, earlier: ScoreSums, later: ScoreSums, budget: Budget) -> ScoreSums:
        pairs = zip(earlier.clusters, later.clusters, strict=True)
        joined = [_joined(ours, theirs) for ours, theirs in pairs]
        sums = replace(
            earlier,
            within=earlier.within + later.within,
            meat=earlier.meat + later.meat,
            clusters=[each for each, _ in joined],
            totals=earlier.totals + later.totals,
            moments=earlier.moments + later.moments,
            rows=earlier.rows + later.rows,
        )
        if len(joined) == 2:
            first, second = unpaired(later.cells.keys)
            sums.cells = WholeIndex()
            sums.cells.codes(earlier.cells.keys, True)
            codes = sums.cells.codes(paired(joined[0][1][first], joined[1][1][second]), True)
            sums.cell_scores = _summed(
                earlier.cell_scores, later.cell_scores, codes, len(sums.cells)
            )
        self._require_room(sums, budget)
        return sums

    def _same_effect(self, way: int) -> int | None:
        names = [effect.name for effect in self.model.effects]
        return names.index(name) if (name := self.model.clusters[way].name) in names else None

    def _blank(self) -> ScoreSums:
        width, clusters = len(self.shift), []
        for way, grouping in enumerate(self.model.clusters):
            same, sizes = self._same_effect(way), [len(each.index) for each in self.effects]
            owners = {j: np.full(n, ABSENT, np.int32) for j, n in enumerate(sizes)}
            index = LevelIndex(len(grouping.parts)) if same is None else None
            scores = np.zeros((0 if same is None else sizes[same], width + 1))
            clusters.append(ClusterSums(index, scores, owners))
        within = Products.blank(width * bool(self.effects), self.by_qr)
        meat = Products.blank((width - 1) * (self.robust and not clusters), self.by_qr)
        cells = WholeIndex(), np.zeros((0, width + 1))
        return ScoreSums(within, meat, clusters, *cells, np.zeros(width))

    def _coded(self, batch: Batch) -> tuple[list[Codes], Mask | None]:
        """The rows' levels, and which rows are not singletons, unless all."""
        codes, alive = [], np.ones(batch.rows, bool)
        for effect, grouping in zip(self.effects, self.model.effects, strict=True):
            codes.append(own := effect.index.codes(batch.keys(grouping)))
            if own.min() == ABSENT:
                raise data_changed()
            if effect.alive is not None:
                alive &= effect.alive[own]
        return codes, None if alive.all() else alive

    def _add_clusters(
        self, sums: ScoreSums, batch: Batch, levels: list[Codes], z: Floats, factors: Floats
    ) -> None:
        found = []
        for way, (own, grouping) in enumerate(zip(sums.clusters, self.model.clusters, strict=True)):
            if own.index is None:
                codes, count = levels[self._same_effect(way) or 0], len(own.scores)
            else:
                codes, count = own.index.codes(batch.keys(grouping), True), len(own.index)
            own.scores = added(own.scores, count, codes, z, factors)
            own.owners = {j: t for j, t in own.owners.items() if share_owner(levels[j], codes, t)}
            found.append(codes)
        if len(found) == 2:
            cells = sums.cells.codes(paired(*found), True)
            sums.cell_scores = added(sums.cell_scores, len(sums.cells), cells, z, factors)

    def _require_room(self, sums: ScoreSums, budget: Budget) -> None:
        named = zip(sums.clusters, self.model.clusters, strict=True)
        sizes = [f"{len(own.index or own.scores):,} clusters of {each.name}" for own, each in named]
        sizes += [f"{len(sums.cells):,} pairs of them"] * bool(sums.cells)
        budget.require(
            sums.__sizeof__(), f"{', '.join(sizes)} so far, by {len(self.shift)} columns,"
        )


def _joined(earlier: ClusterSums, later: ClusterSums) -> tuple[ClusterSums, Codes]:
    """With the codes that `later`'s clusters have in it."""
    index, codes = None, np.arange(len(later.scores), dtype=np.int32)
    if earlier.index is not None and later.index is not None:
        index, codes = earlier.index.joined(later.index)
    owners = {}
    for j in earlier.owners.keys() & later.owners.keys():
        seen, both = np.flatnonzero(later.owners[j] != ABSENT), earlier.owners[j].copy()
        if share_owner(seen.astype(np.int32), codes[later.owners[j][seen]], both):
            owners[j] = both
    count = len(codes) if index is None else len(index)
    return ClusterSums(index, _summed(earlier.scores, later.scores, codes, count), owners), codes


def _summed(earlier: Floats, later: Floats, codes: Codes, count: int) -> Floats:
    total = with_room(earlier[:count].copy(), count)
    total[codes] += later[: len(codes)]
    return total
