"""The reads that come before a fit, if a spec has constants to learn or levels to find."""

from dataclasses import replace
from typing import Any

from ..accumulators.survey import LevelCounter, TransformSummaries
from ..data.accumulator import Accumulator
from ..data.dataset import Dataset
from ..data.levels import LevelCounts
from ..data.reads import Read, Steps
from ..errors import InputError
from ..formula.spec import Spec
from ..formula.syntax import Node
from ..formula.transforms import TransformState, is_transform, transform_of
from ..sources.columns import sorted_levels


def learn_from_data(
    data: Dataset, spec: Spec, with_levels: bool = True, may_grow: bool = False
) -> Steps[Spec]:
    """Return the spec with its transforms' constants and, if wanted, its categories' levels.

    A transform inside another must learn first, so each such nesting takes a read. `may_grow` says
    that more rows may join these later, as they do in a stored sketch.
    """
    learning: dict[str, TransformState] = {}
    while True:
        waiting = {node.text: node for root in spec.needed for node in spec.unlearnt(root)}
        ready = {text: node for text, node in waiting.items() if not spec.unlearnt(node.args[0])}
        learning = {
            text: learning.get(text) or transform_of(n).start() for text, n in ready.items()
        }
        if known := {text: each.constants for text, each in learning.items() if not each.summaries}:
            spec = replace(spec, learnt={**spec.learnt, **known})
            continue
        wanted: list[Accumulator[Any, Any]] = []
        if ready:
            summaries = {text: each.summaries for text, each in learning.items()}
            arguments = {text: node.args[0].text for text, node in ready.items()}
            wanted.append(TransformSummaries(spec, summaries, arguments))
        # What a transform's result is put through may drop more rows, and with them a level.
        is_settled = not waiting or all(_drops_no_more_rows(spec, root) for root in spec.needed)
        if finds_levels := with_levels and is_settled and spec.needing_levels and not spec.levels:
            wanted.append(LevelCounter(only_categories(spec), data.label))
        if not wanted:
            return spec
        (totals,) = yield [Read(tuple(wanted))]
        for text, node in ready.items():
            told = replace(learning[text], summaries=totals[0].value[text])
            learning[text] = transform_of(node).learn(told)
        if finds_levels:
            spec = spec_with_levels(spec, totals[-1].value)
            check_levels(data, spec, totals[-1].value, may_grow)


def only_categories(spec: Spec) -> Spec:
    """Return the spec without its numbers, if none of them can change which rows are kept.

    Missing values are then left for the fit to refuse, as the levels may explain them: a missing
    "NA" among country codes is Namibia.
    """
    if spec.missing == "drop" or not (spec.is_plain and spec.family.is_linear):
        return spec
    factors = {text: spec.factors[text] for text in spec.categories}
    return replace(spec, outcomes=(), factors=factors, products=(), blocks={}, missing="keep")


def spec_with_levels(spec: Spec, counts: LevelCounts) -> Spec:
    """Return the spec with the levels that were counted, in sorted order."""
    levels = {text: sorted_levels(found.texts) for text, found in counts.categories.items()}
    if spec.has_text_response and len(outcomes := levels[spec.response.text]) != 2:
        shown = ", ".join(map(repr, outcomes[:5])) + ", …" * (len(outcomes) > 5)
        raise InputError(
            f"A binomial response needs two labels, but {spec.response.text} has {shown}. Name "
            f"the event, as in I({spec.response.text} == {outcomes[-1]!r}), or filter the rows."
        )
    return replace(spec, levels=levels)


def check_levels(data: Dataset, spec: Spec, counts: LevelCounts, may_grow: bool = False) -> None:
    """Refuse, or warn of, levels that were probably misread or not meant to become dummies."""
    for text, levels in spec.levels.items():
        factor = spec.factors.get(text)
        if not factor or factor.node.op != "name":
            continue
        source, stored = data.table.stored(factor.node.name)
        source.check_levels(replace(stored, levels=levels), source.notes)
        if factor.is_declared:
            continue
        if is_plain_text := source.is_plain_text(stored.name):
            counts.require_words(text, levels, data.table.first_row if spec.columns else 0)
            if not may_grow:
                counts.require_no_id(text, levels)
        counts.warn_of_lookalikes(text, levels, is_plain_text)


def _drops_no_more_rows(spec: Spec, root: Node) -> bool:
    return not spec.unlearnt(root) or (is_transform(root) and not spec.unlearnt(root.args[0]))
