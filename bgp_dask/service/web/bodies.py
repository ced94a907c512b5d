"""The bodies of requests. Fields that mirror an option derive from its declaration.

The names and docstrings of these classes appear in the OpenAPI document.
"""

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
    Dictionary,
    Expression,
    Flag,
    Folds,
    Kind,
    Pair,
    Real,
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
    for_stored_sketch,
    options_named,
    options_of,
    without_defaults,
)

_MAX_NAMES = 50_000
"""A field may list this many columns, paths or other names."""

Name = Annotated[str, StringConstraints(min_length=1, max_length=4096, pattern=r"^[^\x00]*$")]
Names = Annotated[list[Name], Field(min_length=1, max_length=_MAX_NAMES)]
Arrays = Annotated[dict[Name, Name], Field(min_length=1, max_length=_MAX_NAMES)]
Text = Annotated[str, StringConstraints(min_length=1, max_length=MAX_CHARACTERS)]
Position = Annotated[int, Field(ge=0, lt=2**31)]
SketchPath = Annotated[Name, Field(description="A stored sketch in a root.")]


class Body(BaseModel):
    """A JSON object whose fields have strict types, and which may have no others."""

    model_config = ConfigDict(strict=True, extra="forbid", allow_inf_nan=False)

    @model_validator(mode="before")
    @classmethod
    def _offer_known_names(cls, body: object) -> object:
        """Replace an unknown field's value by the known names, so the refusal can suggest one.

        pydantic passes on only the value of a field that it refuses.
        """
        if not isinstance(body, dict):
            return body
        known = tuple(cls.model_fields)
        return {name: value if name in known else known for name, value in body.items()}

    def given(self) -> JsonObject:
        """Return the fields that have a value. A null is the same as leaving a field out."""
        return self.model_dump(exclude_none=True)


class CsvOptions(Body):
    """Settles what a CSV file leaves ambiguous."""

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
        case Whole(minimum):  # the refusal starts with the field's name, so the check says "It"
            return Annotated[int, Field(ge=minimum), AfterValidator(partial(kind.checked, "It"))]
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
        case Dictionary():
            return CsvOptions
    raise TypeError(f"a request cannot hold a {type(kind).__name__}")


def _body_with(options: list[Option]) -> type[Body]:
    """Return a body with a field for each option that is not secret.

    Only a boolean has a default here. Any other option that is left out gets the library's.
    """
    members: JsonObject = {
        each.name: (bool, Field(each.default, description=each.help))
        if isinstance(each.kind, Flag)
        else (_annotation(each.kind) | None, Field(None, description=each.help))
        for each in options
        if not each.secret
    }
    return create_model("Options", __base__=Body, **members)


class _DataFields(Body):
    """The fields that name a source and its targets."""

    source: Name | Names = Field(description="A path, glob or URL in a root, or a list of them.")
    target: Name | Names = Field(description="One or more columns, or the path of an array.")


class _SaveFields(Body):
    """The fields that ask for a fit to be saved."""

    save: Name | None = Field(None, description="Where in a root to keep the fit.")
    overwrite: bool | None = Field(None, description="Whether `save` may replace a fit.")


_FIT_OPTIONS = options_of(DataOptions, SizeOptions, FitOptions, DrawOptions)


class FitJob(_SaveFields, _body_with(_FIT_OPTIONS), _DataFields):  # type: ignore[misc]
    """A job that fits a regression, as `lstsq` does."""

    kind: Literal["fit"]


class PlanRequest(FitJob):
    """The request of a fit, to be planned and not run."""

    kind: Literal["fit"] = "fit"


class _FormulaFields(Body):
    """The fields that give a formula and its source."""

    formula: Text = Field(description="As in y ~ x + log(z) | firm + year.")
    source: Name | Names | Arrays = Field(
        description="A path, glob or URL in a root, a list of them, or one for each name."
    )


_REGRESS_OPTIONS = options_of(FormulaOptions, FamilyOptions, RegressOptions, DrawOptions)


class RegressJob(_SaveFields, _body_with(_REGRESS_OPTIONS), _FormulaFields):  # type: ignore[misc]
    """A job that fits a formula or a GLM, as `regress` does."""

    kind: Literal["regress"]


_PATH_OPTIONS = options_of(RowOptions, PenaltyOptions, DrawOptions)


class PathJob(_SaveFields, _body_with(_PATH_OPTIONS), _FormulaFields):  # type: ignore[misc]
    """A job that fits and cross-validates a penalty path, as `penalty_path` does."""

    kind: Literal["path"]


class PredictJob(_body_with(options_named("csv_options"))):  # type: ignore[misc]
    """A job that writes a saved fit's prediction for each row of a source."""

    kind: Literal["predict"]
    fit: Name = Field(description="A saved fit in a root.")
    source: Name | Names | Arrays = Field(description="As for a fit, or for a formula.")
    out: Name = Field(description="A new .parquet folder or .zarr store in a root.")
    keep: Names | None = Field(None, description="Columns to write beside the prediction.")


_SKETCH_OPTIONS = for_stored_sketch(options_of(DataOptions, SizeOptions, DrawOptions))


class SketchJob(_body_with(_SKETCH_OPTIONS), _DataFields):  # type: ignore[misc]
    """A job that reads a source once and stores its sketch."""

    kind: Literal["sketch"]
    out: Name = Field(description="Where in a root to keep the sketch.")
    overwrite: bool | None = None


class UpdateJob(_body_with(without_defaults(options_of(ReadOptions)))):  # type: ignore[misc]
    """A job that adds to a stored sketch the rows that its source has gained."""

    kind: Literal["update"]
    sketch: SketchPath


class SolveRequest(_SaveFields, _body_with(options_named("features", "ridge"))):  # type: ignore[misc]
    """A request to fit some or all of a stored sketch's features."""

    sketch: SketchPath


JobRequest = Annotated[
    FitJob | RegressJob | PathJob | PredictJob | SketchJob | UpdateJob, Field(discriminator="kind")
]
