"""The HTTP routes. A route that is `async` only reads, and so never waits for a thread."""

from typing import Annotated, Any

from fastapi import APIRouter, Depends, FastAPI, Header, Query, Response
from fastapi.security import HTTPBearer
from prometheus_client import CONTENT_TYPE_LATEST
from starlette.responses import HTMLResponse, PlainTextResponse

from ..._version import __version__
from ...errors import RunError
from ...options import JsonObject
from ...report.html import CONTENT_SECURITY_POLICY, report_page
from ..cluster import ClusterMonitor
from ..immediate import ImmediateRequests
from ..jobs import JobRunner
from ..metrics import Metrics
from ..records import Conflict, JobRecords, State
from . import bodies
from .middleware import OPEN_PATH
from .problems import add_error_handlers
from .responses import Answer, Health, Job, JobPage, Problem, SketchList

_PAGE_HEADERS = {
    "Content-Security-Policy": CONTENT_SECURITY_POLICY,
    "X-Content-Type-Options": "nosniff",
}
_REPORT_PROBLEMS: dict[int | str, JsonObject] = {
    status: {"content": {"application/json": {"schema": Problem.model_json_schema()}}}
    for status in (401, 404, 408, 409, 413, 422, 503)
}

IdempotencyKey = Annotated[
    str | None,
    Header(
        alias="Idempotency-Key",
        min_length=1,
        max_length=255,
        description="The same key and request give the same job, however often they are sent.",
    ),
]


def build_app(
    records: JobRecords,
    cluster: ClusterMonitor,
    jobs: JobRunner,
    immediate: ImmediateRequests,
    metrics: Metrics,
) -> FastAPI:
    """Return the application with all its routes. It leaves the token to the middleware."""
    # The documentation pages would load scripts from other sites.
    app = FastAPI(title="bgp-dask", version=__version__, docs_url=None, redoc_url=None)
    app.router.redirect_slashes = False
    add_error_handlers(app)
    # The middleware checks the token. This only declares it in the OpenAPI document.
    guarded = APIRouter(
        dependencies=[Depends(HTTPBearer(auto_error=False))],
        responses=_problems(401, 408, 413, 422, 503),
        generate_unique_id_function=lambda route: route.name,
    )

    @app.get(OPEN_PATH, operation_id="health")
    async def health() -> Health:
        """Report health. It answers whenever the service runs, with or without its scheduler."""
        return Health(scheduler="connected" if cluster.scheduler else "unreachable")

    @guarded.get("/metrics", response_class=PlainTextResponse)
    def read_metrics() -> Response:
        """Get the metrics, for Prometheus."""
        text = metrics.text(records.counts(), cluster.scheduler)
        return Response(text, media_type=CONTENT_TYPE_LATEST)

    _add_job_routes(guarded, records, jobs)
    _add_immediate_routes(guarded, cluster, immediate)
    app.include_router(guarded)
    return app


def _add_job_routes(router: APIRouter, records: JobRecords, jobs: JobRunner) -> None:
    @router.post("/v1/jobs", status_code=202, response_model=Job, responses=_problems(409, 429))
    def submit_job(
        request: bodies.JobRequest, response: Response, key: IdempotencyKey = None
    ) -> Any:
        """Queue a job. It is on disk before this answers."""
        job = jobs.submit(request.given(), key)
        response.headers["Location"] = f"/v1/jobs/{job['id']}"
        return jobs.with_progress(job)

    @router.get("/v1/jobs", response_model=JobPage, responses=_problems(404))
    async def list_jobs(
        state: State | None = None,
        before: str | None = None,
        limit: Annotated[int, Query(ge=1, le=1000)] = 100,
    ) -> Any:
        """List jobs without their requests and results, the newest first."""
        found = records.page(state, before, limit + 1)
        return {
            "jobs": [jobs.with_progress(job) for job in found[:limit]],
            "next": found[limit - 1]["id"] if len(found) > limit else None,
        }

    @router.get("/v1/jobs/{id}", response_model=Job, responses=_problems(404))
    async def read_job(id: str) -> Any:
        """Get a job's state and progress, and in the end its result or error."""
        return jobs.with_progress(records.get(id))

    @router.get("/v1/jobs/{id}/report", response_class=HTMLResponse, responses=_REPORT_PROBLEMS)
    def read_report(id: str) -> Response:
        """Get a finished fit as one self-contained page."""
        job = records.get(id)
        if job["kind"] not in ("fit", "regress", "path") or job["state"] != "succeeded":
            raise Conflict(
                f"Only a fit that has succeeded has a report. This {job['kind']} is {job['state']}."
            )
        return HTMLResponse(report_page(job["result"]), headers=_PAGE_HEADERS)

    @router.post("/v1/jobs/{id}/cancel", response_model=Job, responses=_problems(404, 409))
    def cancel_job(id: str) -> Any:
        """Take a job out of the queue, or stop its work on the cluster."""
        return jobs.cancel(id)


def _add_immediate_routes(
    router: APIRouter, cluster: ClusterMonitor, immediate: ImmediateRequests
) -> None:
    @router.post("/v1/plan", responses=_problems(429))
    def plan(request: bodies.PlanRequest) -> Answer:
        """Get the sizes and cost of a fit on this cluster, without running it."""
        if not (scheduler := cluster.scheduler):
            raise RunError("The scheduler is unreachable. Try again when /healthz says connected.")
        return Answer(**immediate.answer("plan", request.given(), scheduler))

    @router.get("/v1/sketches", responses=_problems(429))
    def list_sketches(under: bodies.Name | None = None) -> SketchList:
        """List the sketches in the roots, or in one folder `under` them, whoever made them."""
        answer = immediate.answer("list", {"under": under}, None)
        return SketchList(**answer["result"], warnings=answer["warnings"])

    @router.post("/v1/sketches/solve", responses=_problems(429))
    def solve_sketch(request: bodies.SolveRequest) -> Answer:
        """Fit some or all of a stored sketch's features, without its data or the cluster."""
        return Answer(**immediate.answer("solve", request.given(), None))


def _problems(*statuses: int) -> dict[int | str, JsonObject]:
    return {status: {"model": Problem} for status in statuses}
