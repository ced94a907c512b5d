"""What a fit would cost on these machines, without running it."""

from typing import TYPE_CHECKING

from .data.design import Design
from .data.opening import surveyed
from .data.roles import assign_roles
from .engine.connecting import open_runner
from .engine.runner import Runner
from .errors import InputError, warn
from .estimators.least_squares.choice import Traits, planned
from .options import DataOptions, FitOptions, JsonObject, SizeOptions
from .sketching.admission import admit
from .sketching.plans import Plan
from .sources.registry import all_in_driver_memory

if TYPE_CHECKING:
    from distributed import Client


def dry_run(A: object, b: object, client: "Client | None", options: JsonObject) -> Plan:
    """The plan that `lstsq` would follow, with a warning in place of its refusal. b may be None."""
    options = dict(options)
    data = DataOptions.taken_from(options)
    fitting = FitOptions.taken_from(options)
    sizes, runner = SizeOptions(**options), open_runner(client, None, all_in_driver_memory(A, b))
    roles = assign_roles(A, b, data, runner.compute)
    traits = Traits.of(roles)
    design = surveyed(roles, data, runner.compute, runner.remote)
    return _admitted_or_warned(planned(design.shape, traits, sizes, fitting), design, runner)


def fitted_to_cluster(sizes: Plan, client: "Client | None") -> Plan:
    """As `dry_run`, for a shape alone."""
    return _admitted_or_warned(sizes, None, open_runner(client, None, False))


def _admitted_or_warned(sizes: Plan, design: Design | None, runner: Runner) -> Plan:
    try:
        return admit(sizes, design, runner)
    except InputError as refusal:
        warn(f"This plan would be refused here. {refusal}")
        return sizes
