"""The Prometheus metrics that /metrics serves."""

from typing import get_args

from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram, generate_latest

from .cluster import SchedulerInfo
from .records import State

_BUCKET_SECONDS = (1, 3, 10, 30, 100, 300, 1000, 3000, 10_000)


class Metrics:
    """The service's counters, gauges and histograms."""

    def __init__(self) -> None:
        self._registry = registry = CollectorRegistry()
        self._jobs = Gauge("bgp_dask_jobs", "Jobs on record.", ["state"], registry=registry)
        self._up = Gauge("bgp_dask_scheduler_up", "1 if the scheduler answers.", registry=registry)
        self._workers = Gauge("bgp_dask_workers", "The scheduler's workers.", registry=registry)
        self.attempts = Histogram(
            "bgp_dask_attempt_seconds",
            "Attempts at jobs, by the state in which each left its job.",
            ["kind", "state"],
            buckets=_BUCKET_SECONDS,
            registry=registry,
        )
        self.responses = Counter(
            "bgp_dask_http_responses", "HTTP responses.", ["status"], registry=registry
        )

    def text(self, counts: dict[str, int], scheduler: SchedulerInfo | None) -> bytes:
        """Return all metrics in Prometheus's format, given the count of jobs in each state."""
        for state in get_args(State):
            self._jobs.labels(state).set(counts.get(state, 0))
        self._up.set(scheduler is not None)
        self._workers.set(scheduler.workers if scheduler else 0)
        return generate_latest(self._registry)
