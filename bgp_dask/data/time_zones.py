"""The warning that a zoned column's dates are taken in UTC, where pandas would use its zone."""

import datetime
from collections.abc import Iterable

from ..errors import warn
from ..formula.functions import DATE_PARTS, seconds_of
from ..formula.syntax import COMPARISONS, Node
from ..sources.columns import TIMESTAMP
from .table import Table

_UTC = ("UTC", "Etc/UTC", "Z", "+00:00", "GMT")


def warn_of_local_times(roots: Iterable[Node], table: Table) -> None:
    """Warn of each column in a zone other than UTC whose zone would matter to an expression."""
    uses = (node for root in roots for node in root.walk() if _depends_on_the_zone(node))
    for name in dict.fromkeys(each.name for use in uses for each in use.args if each.op == "name"):
        source, column = table.stored(name)
        zone = source.time_zone(column.name) if column.kind == TIMESTAMP else None
        if zone and zone not in _UTC:
            warn(
                f"{name!r} is in the time zone {zone}, but its parts, and any date that it is "
                "compared with, are taken in UTC. For local times, store it without a zone, or "
                f"give the offset, as in hour({name} - 5 * 3600) or '2024-01-31 00:00-05:00'."
            )


def _depends_on_the_zone(node: Node) -> bool:
    if node.op == "call":
        return node.value in (*DATE_PARTS, "date")
    return node.op in (*COMPARISONS, "in") and any(map(_is_a_time_with_no_zone, node.walk()))


def _is_a_time_with_no_zone(node: Node) -> bool:
    if node.op != "literal" or not isinstance(node.value, str) or seconds_of(node.value) is None:
        return False
    return datetime.datetime.fromisoformat(node.name).tzinfo is None
