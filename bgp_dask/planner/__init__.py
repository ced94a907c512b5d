"""Sizes, memory and cost, as arithmetic. Nothing here touches data."""

from .layout import Resources, tasks_for
from .plans import Plan, laid_out, plan

__all__ = ["Plan", "Resources", "laid_out", "plan", "tasks_for"]
