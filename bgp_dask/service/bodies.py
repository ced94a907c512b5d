"""What requests may hold. Options are named as in `lstsq`, which supplies their defaults."""

from typing import Annotated, Any, Literal

from pydantic import AfterValidator, BaseModel, ConfigDict, Field, StringConstraints

from .. import checks

_MOST_NAMES = 50_000


def _power_of_two(value: int) -> int:
    return checks.power_of_two("It", value, 2**60)


def _seed(value: int) -> int:
    return checks.seed("It", value)


Name = Annotated[str, StringConstraints(min_length=1, max_length=4096, pattern=r"^[^\x00]*$")]
Names = Annotated[list[Name], Field(min_length=1, max_length=_MOST_NAMES)]
Position = Annotated[int, Field(ge=0, lt=2**31)]
Features = Annotated[list[Name | Position], Field(min_length=1, max_length=_MOST_NAMES)]
PowerOfTwo = Annotated[int, Field(ge=1), AfterValidator(_power_of_two)]
SketchPath = Annotated[Name, Field(description="A stored sketch in a root.")]
AbsentChunks = Literal["warn", "raise", "fill"]
Ridge = Annotated[float, Field(ge=0)]
Constants = Annotated[list[Annotated[float, Field(gt=0)]], Field(min_length=2, max_length=2)]


class Body(BaseModel):
    model_config = ConfigDict(strict=True, extra="forbid", allow_inf_nan=False)

    def given(self) -> dict[str, Any]:
        """null means the same as leaving an option out."""
        return self.model_dump(exclude_none=True)


class CsvOptions(Body):
    encoding: Name | None = None
    separator: Name | None = None
    decimal: Literal[".", ","] | None = None
    header: bool | None = None
    skip_rows: Position | None = None
    skip_footer: Position | None = None
    na_values: Annotated[list[str], Field(max_length=_MOST_NAMES)] | None = None
    keep_default_na: bool | None = None
    date_format: Name | None = None


class _Sketching(Body):
    source: Name | Names = Field(description="A path, glob or URL in a root, or a list of them.")
    target: Name | Names = Field(description="One or more columns, or the path of an array.")
    intercept: bool = True
    weights: Name | None = None
    features: Features | None = None
    categorical: Features | None = None
    missing: Literal["raise", "drop"] | None = None
    csv_options: CsvOptions | None = None
    absent_chunks: AbsentChunks | None = None
    eps: Annotated[float, Field(gt=0, le=1)] | None = None
    delta: Annotated[float, Field(gt=0, lt=0.5)] | None = None
    sketch_rows: PowerOfTwo | None = None
    pool_size: PowerOfTwo | None = None
    rule: Literal["calibrated", "theorem"] | None = None
    constants: Constants | None = None
    method: Literal["butterfly", "streaming"] | None = None
    seed: Annotated[int, Field(ge=0), AfterValidator(_seed)] | None = None


class FitJob(_Sketching):
    kind: Literal["fit"]
    ridge: Ridge | None = None
    accuracy: Literal["sketch", "statistical", "full"] | None = None
    cov: Literal["classical", "HC0", "HC1"] | None = None


class PlanRequest(FitJob):
    kind: Literal["fit"] = "fit"


class SketchJob(_Sketching):
    kind: Literal["sketch"]
    out: Name = Field(description="Where in a root to keep the sketch.")
    overwrite: bool | None = None


class UpdateJob(Body):
    kind: Literal["update"]
    sketch: SketchPath
    absent_chunks: AbsentChunks | None = None


class SolveRequest(Body):
    sketch: SketchPath
    features: Features | None = None
    ridge: Ridge | None = None


JobRequest = Annotated[FitJob | SketchJob | UpdateJob, Field(discriminator="kind")]
