"""The front door for `lstsq`'s arguments: from A, b and their options to a dataset and a spec."""

import itertools
from collections.abc import Collection
from dataclasses import replace

import numpy as np

from ..engine.runner import Runner
from ..errors import InputError
from ..formula.columns import ColumnGroup, spec_of_columns
from ..formula.encoding import Encoding
from ..formula.spec import Spec
from ..options import DataOptions
from ..sources.columns import CATEGORY
from ..sources.csv.options import storable_options
from .dataset import Dataset
from .inputs import counted
from .roles import Role, Roles, assign_roles
from .table import Table, Variable

RowRange = tuple[int, int | None]


def open_arguments(
    A: object,
    b: object,
    options: DataOptions,
    runner: Runner,
    *,
    for_keeping: bool = False,
    only: Collection[str] | None = None,
    row_range: RowRange | None = None,
    spellings: dict[str, tuple[str, ...]] | None = None,
) -> tuple[Dataset, Spec]:
    """Open and check the data, and return it with the spec that fits b on A. b may be None.

    The other options serve a sketch that is kept, and so may be given more rows. `for_keeping`
    gives every level a dummy, and allows all the rows to be dropped. `only` names the parts of A to
    open, in that order, and `row_range` then keeps rows start to stop. Where a reader has a choice,
    it spells a level as `spellings` does.
    """
    roles = assign_roles(A, b, options, runner.compute, only)
    if spellings:
        roles = replace(roles, inputs=(roles.inputs[0].spelling(spellings), *roles.inputs[1:]))
    drop_first = options.intercept and not for_keeping
    table, spec = table_and_spec(with_kinds(roles, runner), options, drop_first)
    data = Dataset(table, runner, options.absent_chunks, for_keeping)
    if row_range:
        rows = data.count()
        start, stop = row_range[0], rows if row_range[1] is None else row_range[1]
        if not 0 <= start < stop <= rows:
            raise InputError(
                f"{data.label} has {rows:,} rows, so it has no rows {start:,} to {stop:,}."
            )
        data.table = data.table.within(range(start, stop))
    return data, replace(spec, levels={})


def with_kinds(roles: Roles, runner: Runner) -> Roles:
    """Return the roles with every column's kind known, which may take a read of a CSV file."""
    if not all(column.kind for each in roles.inputs for column in each.columns):
        roles = replace(roles, inputs=counted(roles.inputs, runner))
        roles.require_numbers()
    return roles


def table_and_spec(roles: Roles, options: DataOptions, drop_first: bool) -> tuple[Table, Spec]:
    """Return the table of the columns that have a role, and the spec with any levels they have."""
    first = roles.inputs[0]
    encoding = Encoding(
        features=roles.columns(roles.features),
        targets=roles.columns(roles.targets, "y"),
        weights=next(iter(roles.columns(roles.weights, "weights")), None),
        drop_first=drop_first,
        source_columns=first.source.n_stored_columns,
        named=first.source.named,
        column_labels=tuple(first.source.element_labels("")),
        csv_options=storable_options(options.csv_options),
    )
    variables: dict[str, Variable] = {}
    every = (roles.features, roles.targets, roles.weights)
    groups = [_groups(roles, role, variables) if role else [] for role in every]
    pairs = zip(first.asked, first.columns, strict=True)
    guessed = {found.name for asked, found in pairs if found.kind == CATEGORY != asked.kind}
    spec = spec_of_columns(encoding, options.intercept, roles.single_target, groups, guessed)
    table = Table(roles.inputs, variables, options.absent_chunks == "raise")
    return table, replace(spec, missing=options.missing)


def _groups(roles: Roles, role: Role, variables: dict[str, Variable]) -> list[ColumnGroup]:
    """Group a role's columns as they are stored, and add a variable for each group."""
    own, groups = roles.inputs[role.input], []
    source, is_table = own.source, own.source.is_table
    # All of an array's columns are one group, and so are the elements of a table's block.
    runs = itertools.groupby(roles.indexes(role), lambda i: is_table and own.columns[i].position)
    for indexes in ([*run] for _, run in runs):
        columns = [own.columns[i] for i in indexes]
        name, order = columns[0].name, None
        if len(columns) > 1:
            name = source.names[columns[0].position] if is_table else source.label
            positions = [column.position for column in columns]
            if not is_table and positions != [*range(len(source.names))]:
                order = np.array(positions, np.intp)
        while name in variables:  # another input may have a column of the same name
            name += "′"
        groups.append(group := ColumnGroup(name, columns))
        variables[name] = Variable(role.input, indexes[0], group.kind, group.labels, order)
    return groups
