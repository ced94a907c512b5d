"""Deciding which cross-validation fold each row is in."""

import hashlib
from dataclasses import dataclass

import numpy as np

from ...arrays import Codes
from ...checks import MAX_FOLDS
from ...data.batch import Batch
from ...data.keys import KeyIndex, as_labels
from ...data.tasks import TooManyLevels
from ...formula.binding import kind_of_key
from ...formula.spec import Spec
from ...formula.terms import Grouping
from ...kernels.folds import assign_folds
from ...messages import setting


@dataclass(frozen=True)
class RandomFolds:
    """Folds that depend on the seed and each row's number in the source, however it is cut up."""

    count: int
    seed: int

    def __len__(self) -> int:
        return self.count

    def codes(self, batch: Batch) -> Codes:
        """Return each row's fold."""
        key = hashlib.shake_128(f"bgp-dask:folds:{self.seed}".encode()).digest(8)
        folds, rows = np.empty(batch.rows, np.int32), batch.row_numbers
        numbers = np.arange(rows.start, rows.stop) if isinstance(rows, range) else rows
        assign_folds(np.uint64(int.from_bytes(key, "little")), numbers, self.count, folds)
        return folds

    def labels(self) -> list[str]:
        """Return each fold's label, by its code."""
        return [*map(str, range(self.count))]


class LabelledFolds:
    """Folds that a column labels. One task codes the labels in the order in which it meets them."""

    def __init__(self, spec: Spec, grouping: Grouping) -> None:
        self._spec, self._grouping, self._index = spec, grouping, KeyIndex(len(grouping.parts))

    def __len__(self) -> int:
        return len(self._index)

    def codes(self, batch: Batch) -> Codes:
        """Return each row's fold."""
        codes = self._index.codes(batch.keys(self._grouping), grow=True)
        require_few_folds(self._grouping, len(self))
        return codes

    def labels(self) -> list[str]:
        """Return each fold's label, by its code."""
        kinds = [kind_of_key(part, self._spec.kinds) for part in self._grouping.parts]
        parts = [*map(as_labels, self._index.levels(), kinds)] if len(self) else []
        return ["^".join(each.texts[each.codes[i]] for each in parts) for i in range(len(self))]


def require_few_folds(grouping: Grouping | None, count: int) -> None:
    """Refuse a column of folds that has too many labels."""
    if grouping and count > MAX_FOLDS:
        raise TooManyLevels(
            setting("folds", grouping.name) + f" has more than {MAX_FOLDS} labels, the most folds "
            "there can be. To keep groups together in fewer, write as in "
            + setting("folds", "I(firm % 10)")
            + "."
        )
