"""The reads that come before a fit, where transforms have constants to learn or levels to find."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import cast

from ..arrays import Floats
from ..data.batch import Batch
from ..data.dataset import Budget, ModelPass, ModelRuns
from ..data.levels import LevelCounts
from ..data.table import Table
from ..errors import InputError
from ..formula.spec import Model
from ..formula.syntax import Node
from ..formula.transforms import Lesson, Summary, is_transform, transform_of
from ..sources.columns import Column, sorted_levels

_TRANSFORM_WIDTH = 16


@dataclass(frozen=True, eq=False)
class _Found:
    summaries: Mapping[str, tuple[Summary, ...]]
    counts: LevelCounts


@dataclass(frozen=True, eq=False)
class _Survey(ModelPass[_Found]):
    stage = "surveying"
    blank: _Found
    arguments: Mapping[str, str]
    """The text of what each transform is applied to."""

    def compute(self, batches: Iterator[Batch], budget: Budget) -> _Found:
        summaries, counts = dict(self.blank.summaries), self.blank.counts.fresh()
        for batch in batches:
            counts.coded({text: batch.labels(text) for text in counts.names}, batch.rows, None)
            for text, own in summaries.items():
                values = cast(Floats, batch.values[self.arguments[text]])
                summaries[text] = _added(own, tuple(each.of(values) for each in own))
        return _Found(summaries, counts)

    def merge(self, earlier: _Found, later: _Found, budget: Budget) -> _Found:
        counts = earlier.counts.fresh()
        counts.extend(earlier.counts)
        counts.extend(later.counts)
        pairs = earlier.summaries.items()
        return _Found({text: _added(own, later.summaries[text]) for text, own in pairs}, counts)


def _added(some: tuple[Summary, ...], others: tuple[Summary, ...]) -> tuple[Summary, ...]:
    return tuple(a + b for a, b in zip(some, others, strict=True))  # type: ignore[operator]


def learnt(model: Model, runs: ModelRuns, with_levels: bool) -> Model:
    """Transforms inside others learn first, so each such nesting takes a read."""
    lessons: dict[str, Lesson] = {}
    while True:
        waiting = {node.text: node for root in model.needed for node in model.unlearnt(root)}
        ready = {text: n for text, n in waiting.items() if not model.unlearnt(n.args[0])}
        lessons = {text: lessons.get(text) or transform_of(n).start() for text, n in ready.items()}
        if known := {text: each.constants for text, each in lessons.items() if not each.wanted}:
            model = replace(model, learnt={**model.learnt, **known})
            continue
        # What a transform's result is put through may drop more rows, and with them a level.
        settled = all(_drops_no_more(model, root) for root in model.needed)
        finding = model.coded if with_levels and settled and not model.levels else []
        if not ready and not finding:
            return model
        counts = LevelCounts(runs.table.source.label, tuple(finding))
        blank = _Found({text: each.wanted for text, each in lessons.items()}, counts)
        survey = _Survey(blank, {text: node.args[0].text for text, node in ready.items()})
        found = runs.run(survey, model, _TRANSFORM_WIDTH + len(model.factors)).value
        for text, node in ready.items():
            told = replace(lessons[text], wanted=found.summaries[text])
            lessons[text] = transform_of(node).learn(told)
        if finding:
            model = with_found_levels(model, runs.table, found.counts)


def _drops_no_more(model: Model, root: Node) -> bool:
    return not model.unlearnt(root) or (is_transform(root) and not model.unlearnt(root.args[0]))


def with_found_levels(model: Model, table: Table, counts: LevelCounts) -> Model:
    model = knowing_levels(model, counts)
    check_levels(model, table, counts)
    return model


def levels_among(sample: Sequence[Batch], model: Model, table: Table) -> LevelCounts:
    counts = LevelCounts(table.source.label, tuple(model.coded))
    for batch in sample:
        counts.coded({text: batch.labels(text) for text in counts.names}, batch.rows, None)
    return counts


def knowing_levels(model: Model, counts: LevelCounts) -> Model:
    levels = {text: sorted_levels(counts.levels[text]) for text in counts.names}
    if model.is_labelled and len(outcomes := levels[model.response.text]) != 2:
        shown = ", ".join(map(repr, outcomes[:5])) + ", …" * (len(outcomes) > 5)
        raise InputError(
            f"A binomial response needs two labels, but {model.response.text} has {shown}. Name "
            f"the event, as in I({model.response.text} == {outcomes[-1]!r}), or filter the rows."
        )
    return replace(model, levels=levels)


def check_levels(model: Model, table: Table, counts: LevelCounts) -> None:
    levels = model.levels
    for text in filter(model.is_bare_text, levels):
        source, stored = table.stored(model.factors[text].node.name)
        source.check_levels(replace(stored, levels=levels[text]), source.notes)
        column = Column(text, stored.kind, levels=levels[text])
        if is_plain_text := source.is_plain_text(stored.name):
            counts.require_words(column, 0)
            counts.require_no_id(column)
        counts.warn_of_lookalikes(column, is_plain_text)
