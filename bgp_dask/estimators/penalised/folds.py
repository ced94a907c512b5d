"""Which fold each row is in."""

import hashlib
from dataclasses import dataclass
from typing import cast

import numpy as np

from ...arrays import Codes, Indices
from ...checks import MAX_FOLDS
from ...data.batch import Batch
from ...data.dataset import TooManyLevels
from ...data.keys import LevelIndex, as_labels
from ...formula.binding import kind_of_key
from ...formula.spec import Model
from ...kernels.folds import deal


@dataclass(frozen=True)
class Dealt:
    """By the seed and the row's number in the source, so that no cut of the rows matters."""

    count: int
    seed: int

    def fresh(self) -> "Dealt":
        return self

    def __len__(self) -> int:
        return self.count

    def codes(self, batch: Batch) -> Codes:
        key = hashlib.shake_128(f"bgp-dask:folds:{self.seed}".encode()).digest(8)
        folds, numbers = np.empty(batch.rows, np.int32), cast(Indices, batch.numbers)
        deal(np.uint64(int.from_bytes(key, "little")), numbers, self.count, folds)
        return folds

    def labels(self) -> list[str]:
        return [*map(str, range(self.count))]


class Labelled:
    """By the model's one cluster, whose levels are coded as they come."""

    def __init__(self, model: Model) -> None:
        self._model, (self._grouping,) = model, model.clusters
        self._index = LevelIndex(len(self._grouping.parts))

    def fresh(self) -> "Labelled":
        return Labelled(self._model)

    def __len__(self) -> int:
        return len(self._index)

    def codes(self, batch: Batch) -> Codes:
        codes = self._index.codes(batch.keys(self._grouping), grow=True)
        require_few_folds(self._model, len(self))
        return codes

    def labels(self) -> list[str]:
        kinds = [kind_of_key(part, self._model) for part in self._grouping.parts]
        parts = [*map(as_labels, self._index.levels(), kinds)] if len(self) else []
        return ["^".join(each.texts[each.codes[i]] for each in parts) for i in range(len(self))]


def require_few_folds(model: Model, count: int) -> None:
    if count > MAX_FOLDS:
        raise TooManyLevels(
            f"folds={model.clusters[0].name!r} has more than {MAX_FOLDS} labels, the most folds "
            'there can be. To keep groups together in fewer, write as in folds="I(firm % 10)".'
        )
