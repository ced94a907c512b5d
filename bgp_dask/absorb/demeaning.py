"""Taking absorbed effects off the columns Z = [X, y], which leaves Z − DΓ.

D holds every effect's dummies, and Γ solves DᵀWD·Γ = DᵀWZ for the weights W.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import cast

import numpy as np

from ..arrays import Codes, Floats, Indices, Mask
from ..data.batch import Batch, require_no_overflow
from ..data.checksums import changed_data_error
from ..data.keys import KeyIndex, sort_order, taken
from ..engine.memory import available_memory
from ..engine.reduction import nbytes_of
from ..errors import InputError, warn
from ..formula.spec import Spec
from ..kernels.compiled import readonly
from ..kernels.groups import ABSENT, subtract_by_group
from ..linalg.matrices import EPS, norms
from ..linalg.products import Products, require_no_underflow
from ..linalg.solution import Solution
from ..report.layout import size_text
from ..sources.names import some_names
from .effects import Connection, FixedEffect, FixedEffects
from .graph import Components, components_of, surviving_levels
from .normal_equations import solve_effects
from .sums import LevelSums

COLLINEAR = 1e-9
"""A column that keeps a smaller share of its length is taken to be explained by the effects."""
ROUGHLY_COLLINEAR = 1e-6
"""The same share for `Demeaning.within`, which comes from a subtraction and so has fewer digits."""
_DRIVER_COPIES = 4
"""Solving for the effects takes about this many times the memory of their sums."""


@dataclass(frozen=True, eq=False)
class Projection:
    """What one absorbed effect explains of each column: its rows of Γ."""

    index: KeyIndex
    by_level: Floats
    has_rows: Mask | None
    """Which levels still have rows once the singletons are dropped. None if all have."""

    @property
    def fitted_levels(self) -> int:
        """How many levels still have rows."""
        return len(self.index) if self.has_rows is None else int(self.has_rows.sum())


@dataclass(frozen=True, eq=False)
class Demeaning:
    """All that the sums by level show: Γ, the singletons, and the columns' products."""

    effects: list[Projection]
    orders: list[Indices]
    """The codes of each effect's levels that still have rows, in sorted order."""
    links: list[Components]
    """For each effect but the first, the sets of its levels that rows connect to another's."""
    shift: Floats
    """What was taken off the columns [X, y] before they were summed."""
    gram: Floats
    """The Gram matrix of [X, y, 1], less the shift."""
    within: Floats
    """The Gram matrix of Z − DΓ."""
    converged: bool

    @property
    def absorbed_freedom(self) -> int:
        """How many degrees of freedom the effects take. All but the first lose a reference."""
        return sum(map(len, self.orders)) - len(self.orders) + 1

    def within_root(self) -> Floats:
        """Return a square matrix R for which RᵀR is `within`."""
        return Products(self.within, False).root()

    def noise(self, share: float) -> Floats:
        """Return, for each column of X, the length that rounding or an inexact Γ could leave."""
        lengths = np.sqrt(self.gram.diagonal())
        return np.asarray(share * lengths[:-2] + 4 * EPS * np.abs(self.shift[:-1]) * lengths[-1])

    def fixed_effects(self, slopes: Floats) -> FixedEffects:
        """Return the effects' values, which are Γ·[−slopes, 1]."""
        effects = (
            FixedEffect(
                [taken(values, order) for values in effect.index.levels()],
                (effect.by_level @ np.r_[-slopes, 1.0])[order],
            )
            for effect, order in zip(self.effects, self.orders, strict=True)
        )
        connections = (
            Connection((a, b), (ours[self.orders[a]], theirs[self.orders[b]]))
            for a, b, ours, theirs in self.links
            if theirs.any()
        )
        return FixedEffects((*effects,), (*connections,))


def demeaning_of(spec: Spec, sums: LevelSums, drop_singletons: bool) -> Demeaning:
    """Solve for Γ. The sums give up their tables of pairs, to save memory.

    Singletons stay in DᵀWD. Each is fitted exactly, so it changes no other level's Γ.
    """
    # A Gram matrix may have underflowed to zero already, which plain sums have not.
    require_no_underflow(np.sqrt(require_no_overflow(sums.gram).diagonal()) + np.abs(sums.gram[-1]))
    if (needed := _DRIVER_COPIES * nbytes_of(sums)) > (free := available_memory()):
        raise InputError(
            f"Solving for {sums.describe(spec)} needs about {size_text(needed)} of memory on this "
            f"machine, which has {size_text(free)} free. Absorb fewer levels, or use fewer columns."
        )
    matrices = {pair: sums.pairs.pop(pair).matrices(sums.shape(pair)) for pair in [*sums.pairs]}
    has_rows: list[Mask] = [np.ones(len(index), bool) for index in sums.indexes]
    if drop_singletons:
        counts = {pair: each[0] for pair, each in matrices.items()}
        has_rows = surviving_levels([table[:, -1] for table in sums.by_level], counts)
    if not has_rows[0].any():
        raise InputError(
            "Every row is a singleton, which the absorbed effects fit exactly, so nothing is left "
            "to estimate from. Absorb something coarser."
        )
    pairs = {pair: each[-1] for pair, each in matrices.items()}
    links = components_of(pairs, len(has_rows))
    pinned = [np.zeros_like(each) for each in has_rows]
    orders = [sort_order(index.levels()) for index in sums.indexes]
    orders = [order[own[order]] for order, own in zip(orders, has_rows, strict=True)]
    for link in links:  # the first level of each set is its reference
        order = np.r_[orders[link.later], np.flatnonzero(~has_rows[link.later])]
        pinned[link.later][order[np.unique(link.later_labels[order], return_index=True)[1]]] = True
    by_level, lengths = [t[:, :-2] for t in sums.by_level], np.sqrt(sums.gram.diagonal()[:-1])
    found = solve_effects([t[:, -2] for t in sums.by_level], pairs, by_level, pinned, lengths)
    explained = sum(a.T @ b for a, b in zip(by_level, found.by_effect, strict=True))
    effects = [
        Projection(index, np.ascontiguousarray(own), None if kept.all() else kept)
        for index, own, kept in zip(sums.indexes, found.by_effect, has_rows, strict=True)
    ]
    shift, within = cast(Floats, sums.shift)[:-1], sums.gram[:-1, :-1] - explained
    return Demeaning(effects, orders, links, shift, sums.gram, within, found.converged)


def effect_codes(batch: Batch, indexes: Sequence[KeyIndex]) -> list[Codes]:
    """Return each row's level of each effect, all of which an earlier read must have found."""
    pairs = zip(indexes, batch.spec.effects, strict=False)
    codes = [index.codes(batch.keys(grouping)) for index, grouping in pairs]
    if any(own.min() == ABSENT for own in codes):
        raise changed_data_error()
    return codes


def without_singletons(batch: Batch, effects: Sequence[Projection]) -> tuple[Batch, list[Codes]]:
    """Return the rows that are not singletons, and their levels of each effect."""
    codes = effect_codes(batch, [effect.index for effect in effects])
    pairs = zip(effects, codes, strict=True)
    masks = [effect.has_rows[own] for effect, own in pairs if effect.has_rows is not None]
    if not masks or (kept := np.logical_and.reduce(masks)).all():
        return batch, codes
    return batch.only(kept), [own[kept] for own in codes]


def demean(z: Floats, codes: Sequence[Codes], effects: Sequence[Projection]) -> None:
    """Subtract DΓ from some rows of Z, in place."""
    for effect, own in zip(effects, codes, strict=True):
        subtract_by_group(z, readonly(own, np.int32), readonly(effect.by_level, np.float64))


def warn_of_lost_terms(spec: Spec, solution: Solution, root: Floats, noise: Floats) -> None:
    """Warn of the terms that the effects leave nothing of, and of effects that did not converge."""
    absorbed, known = norms(root[:, :-1]) <= noise, solution.factor.identified_coefficients
    causes = {"": absorbed, " and earlier terms": ~known & ~absorbed}
    for others, columns in causes.items():
        if names := some_names([spec.names[j] for j in np.flatnonzero(columns)]):
            warn(
                f"These are collinear with the absorbed effects{others}, so their coefficients "
                f"are NaN: {names}."
            )
    if not solution.converged:
        warn(
            "The absorbed effects did not converge, so the last digits may be wrong. The levels "
            "are barely connected, or the weights differ hugely."
        )
