"""What the pattern of DᵀD shows: singletons, and which levels rows connect."""

import itertools
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from ..arrays import Codes, Floats, Mask
from ..kernels.groups import peel

Pairs = Mapping[tuple[int, int], csr_array]
"""For each two effects, the earlier first: a sum for each pair of their levels."""


class Link(NamedTuple):
    """The sets of two effects' levels that rows connect.

    Within one, a constant can move from either effect to the other without changing the fit.
    """

    earlier: int
    later: int
    earlier_sets: Codes
    later_sets: Codes


def surviving_levels(counts: Sequence[Floats], pairs: Pairs) -> list[Mask]:
    """Those that still have rows once singletons are dropped, until none is left."""
    if not any((each == 1).any() for each in counts):
        return [np.ones(len(each), bool) for each in counts]
    edges = [0, *itertools.accumulate(map(len, counts))]
    numbers = [np.arange(a, b) for a, b in itertools.pairwise(edges)]
    left = np.concatenate(counts).astype(np.int64)
    partners = np.zeros((len(left), len(counts)), np.int64)
    for j, own in enumerate(numbers):
        partners[own, j] = own * left[own]
    for (a, b), table in pairs.items():
        whole = table.astype(np.int64)
        partners[numbers[a], b], partners[numbers[b], a] = whole @ numbers[b], whole.T @ numbers[a]
    peel(left, partners)
    return np.split(left > 0, edges[1:-1])


def links_of(pairs: Pairs, effects: int) -> list[Link]:
    """For each effect but the first, with the earlier one that leaves it the most sets."""
    links = []
    for later in range(1, effects):
        found = [_link(earlier, later, pairs[earlier, later]) for earlier in range(later)]
        links.append(max(found, key=lambda link: link.later_sets.max()))
    return links


def _link(earlier: int, later: int, table: csr_array) -> Link:
    rows, size = table.shape[0], sum(table.shape)
    starts = np.pad(table.indptr, (0, size - rows), "edge")
    graph = csr_array((table.data, table.indices + rows, starts), (size, size))
    sets = connected_components(graph, directed=False)[1]
    return Link(earlier, later, sets[:rows], sets[rows:])
