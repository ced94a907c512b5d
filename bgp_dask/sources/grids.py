"""Variables on a shared grid, such as (time, y, x), whose points are a table's rows."""

from collections.abc import Mapping, Sequence

from ..errors import InputError

Sizes = dict[str, int]
"""A variable's dimensions, in order, and their lengths."""


def shared_grid(
    described: str, variables: Mapping[str, Sizes], used: Sequence[str], like: str
) -> Sizes:
    """The grid of `like`, if it is there and has room for all; else that of the used variable with
    the most dimensions. The others repeat along it."""
    if variables.get(like) and all(variables[n].items() <= variables[like].items() for n in used):
        return variables[like]
    widest = max(used, key=lambda name: len(variables[name]))
    # The order of the rows must not depend on the order in which columns were asked for.
    grid = next(sizes for sizes in variables.values() if sizes == variables[widest])
    for name in used:
        if not grid or not variables[name].items() <= grid.items():
            raise InputError(
                f"In {described}, {name!r} has the dimensions {variables[name]} but {widest!r} has "
                f"{grid}, so they do not describe the same rows. Name the variables to use with "
                "features, or name one array as in data.zarr/name."
            )
    return grid
