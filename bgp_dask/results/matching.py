"""Finding a fit's columns in other data, so that it can be applied to those rows."""

from collections.abc import Collection, Sequence
from dataclasses import replace

from ..data.arguments import table_and_spec
from ..data.catalog import Catalog
from ..data.inputs import Input
from ..data.roles import Role, Roles
from ..data.table import Table
from ..errors import InputError, warn, worded_for
from ..formula.encoding import Encoding
from ..formula.spec import Spec
from ..labels import labels
from ..options import DataOptions, ReadOptions
from ..sources.base import RowHint
from ..sources.columns import BLOCK, CARRIED, CATEGORY, NUMBER, Column
from ..sources.concat import Concat
from ..sources.dask import Compute
from ..sources.names import find_columns, is_column, stored_columns, suggestion
from ..sources.registry import open_source


def matched(
    spec: Spec, data: object, reading: ReadOptions, keep: Sequence[str], compute: Compute | None
) -> tuple[Table, Spec]:
    """Return the table of a fit's regressors in some data, and the spec that reads them there.

    The table also carries the columns in `keep`. Its rows may not be counted yet.
    """
    if spec.formula:
        with worded_for("formula"):
            return _formula_table(spec, Catalog(data, reading, compute), keep), spec
    source, encoding = open_source(labels().source, data, compute, reading), spec.encoding
    source.hint = RowHint(like=encoding.targets[0].name)  # so that the rows are the target's
    slots = {j: slot for slot, j in enumerate(find_columns(source.label, source.names, keep))}
    if len(slots) != len(keep):
        raise InputError("keep names a block of several columns. Name each of them.")
    features = [replace(c, slot=slots.pop(c.position, None)) for c in features_in(encoding, source)]
    carried = [Column(source.names[j], CARRIED, j, slot=slot) for j, slot in slots.items()]
    role = Role(0, [*dict.fromkeys(column.position for column in features)])
    roles = Roles((Input.of(source, features + carried),), role, None, None, spec.single_outcome)
    return table_and_spec(roles, DataOptions(), encoding.drop_first)


def features_in(encoding: Encoding, source: Concat, taken: Collection[int] = ()) -> list[Column]:
    """Return the columns of a source that are an `lstsq` fit's features, with the fit's levels.

    They are matched by name if both sides have names. The positions in `taken` hold no feature.
    """
    wanted = encoding.features
    if not source.is_table:  # an array holds numbers alone, so it must have the dummies
        wanted = tuple(Column(name, NUMBER) for name in encoding.feature_names)
    if encoding.named and source.named:
        found = stored_columns("A", source.names, [column.name for column in wanted])
    elif labelled := _by_labels(encoding, source):
        found = labelled
    else:
        usual = [j for j in source.usual_columns() if j not in taken]
        only = source.names[usual[0]] if len(usual) == 1 and len(wanted) > 1 else ""
        if only and source.has_lists and source.kind(only) == BLOCK:
            found = [Column(f"{only}[{j}]", "", usual[0]) for j in range(len(wanted))]
        else:
            positions = [usual[j] for j in _by_position(encoding, source, len(usual))]
            found = [Column(source.names[j], "", j) for j in positions]
    pairs = zip(wanted, found, strict=True)
    return [replace(column, name=own.name, position=own.position) for column, own in pairs]


def _formula_table(spec: Spec, catalog: Catalog, keep: Sequence[str]) -> Table:
    kinds = {n.name: spec.kinds[n.name] for root in spec.predictors for n in root.columns()}
    for name in (*kinds, *keep):
        if catalog.own_name(name) is None:
            raise InputError(
                f"{catalog.label} has no column {name!r}. {suggestion(catalog.names, name)}"
            )
    hint = RowHint(like=spec.response.columns()[0].name)
    carried = [catalog.names[j] for j in find_columns(catalog.label, catalog.names, keep)]
    # A formula with no predictors still needs one column, to count the rows by.
    table = catalog.table(kinds or {catalog.names[0]: ""}, hint, spec.blocks, carried)
    for name, kind in kinds.items():
        found = table.variables[name].kind
        if (found == BLOCK) != (kind == BLOCK) or (found == CATEGORY and kind != CATEGORY):
            raise InputError(f"{name!r} was a {kind} in the fit, but is a {found} here.")
    return table


def _by_labels(encoding: Encoding, source: Concat) -> list[Column]:
    """Match features that are called x0, x1, … by any labels that their array had."""
    ours = encoding.column_labels
    theirs = source.names if source.named else source.element_labels("")
    if not ours or not theirs or tuple(theirs) == ours:
        return []
    wanted = [ours[column.position] for column in encoding.features]
    if not any(is_column(name, theirs) for name in wanted):
        warn(
            f"A has none of the fitted columns, such as {wanted[0]!r}, so its own were taken "
            "by position. Rename them, or pass a plain array."
        )
        return []
    if source.named:
        return stored_columns("A", theirs, wanted)
    return [Column(source.names[j], "", j) for j in find_columns("A", theirs, wanted)]


def _by_position(encoding: Encoding, source: Concat, count: int) -> list[int]:
    """Return which of a source's `count` columns are the features, when names cannot tell."""
    features = len(encoding.feature_names)
    has_dummies = any(column.kind == CATEGORY for column in encoding.features)
    fitted = [column.position for column in encoding.features]
    is_plain = len({*fitted}) == features and max(fitted) < count and not has_dummies
    if count == encoding.source_columns and is_plain:
        if count == features and fitted != sorted(fitted):
            warn(
                "A has no names, so its columns were taken in the order of the fitted source, "
                "which is not that of feature_names. To be sure, pass a table with the names."
            )
        return fitted
    if count == features:
        return list(range(features))
    hint = " Pass the same columns, without any ones for the intercept."
    if has_dummies:
        hint = " Pass a table with the columns that were fitted."
    elif source.is_vector:
        hint = " Give one observation the shape (1, d)."
    raise InputError(f"The fit has {features} features, but A has {count} columns.{hint}")
