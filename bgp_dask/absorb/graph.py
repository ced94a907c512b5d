"""The graph in which rows join the levels of absorbed effects: its singletons and components."""

import itertools
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from ..arrays import Codes, Floats, Mask
from ..kernels.groups import drop_singletons

Pairs = Mapping[tuple[int, int], csr_array]
"""For effects a < b, a table of sums over rows, by the level of a (row) and of b (column)."""


class Components(NamedTuple):
    """The connected components of two effects' levels, where each row joins its two levels.

    `earlier` and `later` number the effects, and the arrays give each level's component. Within a
    component, a constant can move from either effect to the other without changing the fit.
    """

    earlier: int
    later: int
    earlier_labels: Codes
    later_labels: Codes


def surviving_levels(counts: Sequence[Floats], pairs: Pairs) -> list[Mask]:
    """Return, for each effect, which levels still have rows once all singletons are dropped.

    A singleton is a row that is alone in some level, and dropping one can make others. `counts` and
    `pairs` count the rows of each level and of each pair of levels.
    """
    if not any((each == 1).any() for each in counts):
        return [np.ones(len(each), bool) for each in counts]
    edges = [0, *itertools.accumulate(map(len, counts))]
    numbers = [np.arange(a, b) for a, b in itertools.pairwise(edges)]
    left = np.concatenate(counts).astype(np.int64)
    # Each level sums the numbers of its rows' levels. Once one row is left, the sums name them.
    level_sums = np.zeros((len(left), len(counts)), np.int64)
    for j, own in enumerate(numbers):
        level_sums[own, j] = own * left[own]
    for (a, b), table in pairs.items():
        whole = table.astype(np.int64)
        level_sums[numbers[a], b] = whole @ numbers[b]
        level_sums[numbers[b], a] = whole.T @ numbers[a]
    drop_singletons(left, level_sums)
    return np.split(left > 0, edges[1:-1])


def components_of(pairs: Pairs, effects: int) -> list[Components]:
    """Link each effect but the first to the earlier effect that gives the most components."""
    links = []
    for later in range(1, effects):
        found = [_components(earlier, later, pairs[earlier, later]) for earlier in range(later)]
        links.append(max(found, key=lambda link: link.later_labels.max()))
    return links


def _components(earlier: int, later: int, table: csr_array) -> Components:
    rows, size = table.shape[0], sum(table.shape)
    starts = np.pad(table.indptr, (0, size - rows), "edge")
    graph = csr_array((table.data, table.indices + rows, starts), (size, size))
    sets = connected_components(graph, directed=False)[1]
    return Components(earlier, later, sets[:rows], sets[rows:])
