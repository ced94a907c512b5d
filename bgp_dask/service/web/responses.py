"""The bodies of responses. Their names and docstrings appear in the OpenAPI document."""

from typing import Literal

from pydantic import BaseModel, Field

from ...options import JsonObject
from ..records import State


class Problem(BaseModel):
    """The cause of a refusal, and its remedy."""

    detail: str


class Health(BaseModel):
    """Whether the service, which is running, can reach its scheduler."""

    status: Literal["ok"] = "ok"
    scheduler: Literal["connected", "unreachable"]


class Progress(BaseModel):
    """How far a job has come in its current stage."""

    stage: str
    done: int = 0
    total: int = 0


class JobSummary(BaseModel):
    """A job without its request, warnings and result."""

    id: str
    kind: str
    state: State
    attempts: int = Field(description="How often the job has been started.")
    progress: Progress | None = Field(None, description="Of the current stage, until the job ends.")
    error: str | None
    created_at: str
    started_at: str | None
    finished_at: str | None


class Job(JobSummary):
    """A job with its request, its warnings and any result."""

    request: JsonObject = Field(description="As accepted, with the seed that was drawn.")
    warnings: list[str]
    result: JsonObject | None


class JobPage(BaseModel):
    """One page of the list of jobs."""

    jobs: list[JobSummary] = Field(description="The newest first.")
    next: str | None = Field(description="Pass it as `before` to get the following page.")


class Answer(BaseModel):
    """The result of a request that is answered at once, and its warnings."""

    result: JsonObject
    warnings: list[str]


class StoredSketch(BaseModel):
    """A sketch that was found in a root."""

    path: str
    finished: bool = Field(description="False if there is only a checkpoint.")


class SketchList(BaseModel):
    """The sketches that a search found, and its warnings."""

    sketches: list[StoredSketch]
    warnings: list[str]
