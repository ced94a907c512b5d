"""What responses hold."""

from typing import Literal

from pydantic import BaseModel, Field

from ...options import JsonObject

State = Literal["queued", "running", "succeeded", "failed", "cancelled"]


class Problem(BaseModel):
    detail: str


class Health(BaseModel):
    status: Literal["ok"] = "ok"
    scheduler: Literal["connected", "unreachable"]


class Progress(BaseModel):
    stage: str
    done: int = 0
    total: int = 0


class JobSummary(BaseModel):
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
    request: JsonObject = Field(description="As accepted, with the seed that was drawn.")
    warnings: list[str]
    result: JsonObject | None


class JobPage(BaseModel):
    jobs: list[JobSummary] = Field(description="The newest first.")
    next: str | None = Field(description="Pass it as `before` to get the following page.")


class Answer(BaseModel):
    result: JsonObject
    warnings: list[str]


class StoredSketch(BaseModel):
    path: str
    finished: bool = Field(description="False if there is only a checkpoint.")


class SketchList(BaseModel):
    sketches: list[StoredSketch]
    warnings: list[str]
