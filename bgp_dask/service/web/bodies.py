"""What requests may hold. Fields that mirror an option derive from its declaration."""

import math
from functools import partial
from typing import Annotated, Any, Literal

from pydantic import (
    AfterValidator,
    BaseModel,
    ConfigDict,
    Field,
    StringConstraints,
    create_model,
    model_validator,
)

from ...checks import (
    MAX_ALPHAS,
    MAX_FOLDS,
    Alphas,
    Choice,
    Clusters,
    ColumnList,
    ColumnOrArray,
    Expression,
    Flag,
    Folds,
    Kind,
    Pair,
    Real,
    Settings,
    Whole,
)
from ...formula.tokens import MAX_CHARACTERS
from ...options import (
    DataOptions,
    DrawOptions,
    FamilyOptions,
    FitOptions,
    FormulaOptions,
    JsonObject,
    Option,
    PenaltyOptions,
    ReadOptions,
    RegressOptions,
    RowOptions,
    SizeOptions,
    as_changes,
    declared,
    for_keeping,
    named,
)

_MAX_NAMES = 50_000

Name = Annotated[str, StringConstraints(min_length=1, max_length=4096, pattern=r"^[^\x00]*$")]
Names = Annotated[list[Name], Field(min_length=1, max_length=_MAX_NAMES)]
Arrays = Annotated[dict[Name, Name], Field(min_length=1, max_length=_MAX_NAMES)]
Text = Annotated[str, StringConstraints(min_length=1, max_length=MAX_CHARACTERS)]
Position = Annotated[int, Field(ge=0, lt=2**31)]
SketchPath = Annotated[Name, Field(description="A stored sketch in a root.")]


class Body(BaseModel):
    model_config = ConfigDict(strict=True, extra="forbid", allow_inf_nan=False)

    @model_validator(mode="before")
    @classmethod
    def _offer_known_names(cls, body: object) -> object:
        """pydantic refuses an unknown name and passes on only its value, so that becomes the
        names from which the refusal can suggest one."""
        if not isinstance(body, dict):
            return body
        known = tuple(cls.model_fields)
        return {name: value if name in known else known for name, value in body.items()}

    def given(self) -> JsonObject:
        """null means the same as leaving an option out."""
        return self.model_dump(exclude_none=True)


class CsvOptions(Body):
    encoding: Name | None = None
    separator: Name | None = None
    decimal: Literal[".", ","] | None = None
    header: bool | None = None
    skip_rows: Position | None = None
    skip_footer: Position | None = None
    na_values: Annotated[list[str], Field(max_length=_MAX_NAMES)] | None = None
    keep_default_na: bool | None = None
    date_format: Name | None = None


def _annotation(kind: Kind) -> Any:
    match kind:
        case Flag():
            return bool
        case Whole(least):
            return Annotated[int, Field(ge=least), AfterValidator(partial(kind.checked, "It"))]
        case Real(low, high, with_low, with_high):
            ends = {"ge" if with_low else "gt": low, "le" if with_high else "lt": high}
            limits: JsonObject = {key: end for key, end in ends.items() if math.isfinite(end)}
            return Annotated[float, Field(**limits)]
        case Choice(choices=choices):
            return Literal[choices]
        case Expression():
            return Text
        case Folds():
            return Annotated[int, Field(ge=2, le=MAX_FOLDS)] | Name
        case Alphas():
            each = Annotated[float, Field(gt=0)]
            return Annotated[list[each], Field(min_length=1, max_length=MAX_ALPHAS)]
        case Clusters():
            return Name | Annotated[list[Name], Field(min_length=1, max_length=2)]
        case ColumnList():
            return Annotated[list[Name | Position], Field(min_length=1, max_length=_MAX_NAMES)]
        case ColumnOrArray():
            return Name
        case Pair():
            return Annotated[list[Annotated[float, Field(gt=0)]], Field(min_length=2, max_length=2)]
        case Settings():
            return CsvOptions
    raise TypeError(f"a request cannot hold a {type(kind).__name__}")


def _taking(options: list[Option]) -> type[Body]:
    """An option that is left out gets its default from the library. Only flags may differ."""
    members: JsonObject = {
        each.name: (bool, Field(each.default, description=each.help))
        if isinstance(each.kind, Flag)
        else (_annotation(each.kind) | None, Field(None, description=each.help))
        for each in options
        if not each.secret
    }
    return create_model("Options", __base__=Body, **members)


class _Data(Body):
    source: Name | Names = Field(description="A path, glob or URL in a root, or a list of them.")
    target: Name | Names = Field(description="One or more columns, or the path of an array.")


class _Saving(Body):
    save: Name | None = Field(None, description="Where in a root to keep the fit.")
    overwrite: bool | None = Field(None, description="Whether `save` may replace a fit.")


class FitJob(_Saving, _taking(declared(DataOptions, SizeOptions, FitOptions, DrawOptions)), _Data):  # type: ignore[misc]
    kind: Literal["fit"]


class PlanRequest(FitJob):
    kind: Literal["fit"] = "fit"


class _Formula(Body):
    formula: Text = Field(description="As in y ~ x + log(z) | firm + year.")
    source: Name | Names | Arrays = Field(
        description="A path, glob or URL in a root, a list of them, or one for each name."
    )


_OF_A_REGRESSION = declared(FormulaOptions, FamilyOptions, RegressOptions, DrawOptions)


class RegressJob(_Saving, _taking(_OF_A_REGRESSION), _Formula):  # type: ignore[misc]
    kind: Literal["regress"]


class PathJob(_Saving, _taking(declared(RowOptions, PenaltyOptions, DrawOptions)), _Formula):  # type: ignore[misc]
    kind: Literal["path"]


class PredictJob(_taking(named("csv_options"))):  # type: ignore[misc]
    kind: Literal["predict"]
    fit: Name = Field(description="A saved fit in a root.")
    source: Name | Names | Arrays = Field(description="As for a fit, or for a formula.")
    out: Name = Field(description="A new .parquet folder or .zarr store in a root.")
    keep: Names | None = Field(None, description="Columns to write beside the prediction.")


class SketchJob(_taking(for_keeping(declared(DataOptions, SizeOptions, DrawOptions))), _Data):  # type: ignore[misc]
    kind: Literal["sketch"]
    out: Name = Field(description="Where in a root to keep the sketch.")
    overwrite: bool | None = None


class UpdateJob(_taking(as_changes(declared(ReadOptions)))):  # type: ignore[misc]
    kind: Literal["update"]
    sketch: SketchPath


class SolveRequest(_Saving, _taking(named("features", "ridge"))):  # type: ignore[misc]
    sketch: SketchPath


JobRequest = Annotated[
    FitJob | RegressJob | PathJob | PredictJob | SketchJob | UpdateJob, Field(discriminator="kind")
]
