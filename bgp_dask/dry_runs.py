"""Projecting what a fit would cost on these machines, without running it."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

from .data.arguments import open_arguments
from .engine.choose_runner import open_runner
from .engine.runner import Runner
from .errors import InputError, warn
from .estimators.estimate import shape_of
from .estimators.least_squares.choice import SourceTraits, choose_plan
from .estimators.least_squares.problem import require_features
from .estimators.survey import learn_from_data
from .options import DataOptions, FitOptions, JsonObject, SizeOptions
from .sketching.admission import admit_on
from .sketching.plans import Plan
from .sources.base import Source
from .sources.registry import all_in_driver_memory

if TYPE_CHECKING:
    from distributed import Client


def dry_run(A: object, b: object, client: "Client | None", options: JsonObject) -> Plan:
    """Return the plan that `lstsq` would follow, and warn where it would refuse. b may be None."""
    options = dict(options)
    reading = DataOptions.taken_from(options)
    fitting = FitOptions.taken_from(options)
    sizes = SizeOptions(**options)
    runner = open_runner(client, None, all_in_driver_memory(A, b))
    data, spec = open_arguments(A, b, reading, runner)
    traits = SourceTraits.of(data, spec)
    spec = data.run(learn_from_data(data, spec))
    data.count()
    require_features(spec)
    robust = fitting.cov != "classical"
    plan = choose_plan(shape_of(data, spec), traits, sizes, fitting.accuracy, robust)
    return _admitted_or_warned(plan, runner, data.table.sources)


def plan_on_cluster(sizes: Plan, client: "Client | None") -> Plan:
    """Return a plan that was made for a shape alone, laid out for these machines."""
    return _admitted_or_warned(sizes, open_runner(client, None, False), ())


def _admitted_or_warned(sizes: Plan, runner: Runner, sources: Sequence[Source]) -> Plan:
    try:
        return admit_on(sizes, runner, sources)
    except InputError as refusal:
        warn("This plan would be refused here. " + refusal.args[0])
        return sizes
