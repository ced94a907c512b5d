"""Each front door offers the declared options, with the declared defaults."""

import dataclasses
import inspect

import pytest
import typer

import bgp_dask as bgp
from bgp_dask.cli.app import app
from bgp_dask.options import (
    DataOptions,
    DrawOptions,
    FamilyOptions,
    FitOptions,
    FormulaOptions,
    PenaltyOptions,
    ReadOptions,
    RegressOptions,
    RowOptions,
    SizeOptions,
)
from bgp_dask.service.web import bodies

_NOT_OPTIONS = {"client", "progress", "out", "overwrite"}


def keywords(function):
    parameters = inspect.signature(function).parameters.values()
    return {
        p.name: p.default
        for p in parameters
        if p.kind == p.KEYWORD_ONLY and p.name not in _NOT_OPTIONS
    }


def defaults(*records):
    return {field.name: field.default for each in records for field in dataclasses.fields(each)}


def flags(command):
    return {parameter.name for parameter in typer.main.get_command(app).commands[command].params}


def test_signatures_match_the_declarations():
    assert keywords(bgp.lstsq) == defaults(DataOptions, SizeOptions, FitOptions, DrawOptions)
    assert keywords(bgp.regress) == defaults(
        FormulaOptions, FamilyOptions, RegressOptions, DrawOptions
    )
    assert keywords(bgp.penalty_path) == defaults(RowOptions, PenaltyOptions, DrawOptions)
    assert keywords(bgp.sketch) == defaults(DataOptions, SizeOptions, DrawOptions)
    assert keywords(bgp.plan) == defaults(SizeOptions) | {
        "targets": 1,
        "intercept": False,
        "accuracy": "sketch",
        "cov": "classical",
    }
    assert keywords(bgp.Sketch.update).keys() == defaults(ReadOptions).keys()
    assert keywords(bgp.Sketch.append).keys() == defaults(ReadOptions).keys() | {"weights"}


@pytest.mark.parametrize(
    ("function", "command", "body"),
    [
        (bgp.lstsq, "fit", bodies.FitJob),
        (bgp.regress, "regress", bodies.RegressJob),
        (bgp.penalty_path, "path", bodies.PathJob),
        (bgp.sketch, "sketch", bodies.SketchJob),
        (bgp.Sketch.update, "update", bodies.UpdateJob),
        (bgp.Sketch.solve, "solve", bodies.SolveRequest),
    ],
)
def test_every_door_offers_every_option(function, command, body):
    assert keywords(function).keys() <= flags(command)
    assert keywords(function).keys() - body.model_fields.keys() <= {"storage_options"}
    assert "storage_options" not in body.model_fields


def test_plan_takes_all_that_shapes_a_fit():
    assert defaults(DataOptions, SizeOptions).keys() <= flags("plan")


def test_a_record_does_not_show_credentials():
    assert "hunter2" not in repr(DataOptions(storage_options={"secret": "hunter2"}))
