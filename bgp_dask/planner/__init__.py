"""Sizes, memory and cost, as arithmetic. Nothing here touches data."""

from .kept import plan_for_more_rows, plan_of_sum, plan_to_keep
from .layout import Resources, tasks_for
from .plans import Plan, laid_out, plan

__all__ = [
    "Plan",
    "Resources",
    "laid_out",
    "plan",
    "plan_for_more_rows",
    "plan_of_sum",
    "plan_to_keep",
    "tasks_for",
]
