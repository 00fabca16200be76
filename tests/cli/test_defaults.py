"""The command line states some defaults itself, so that its help need not import JAX."""

import inspect

import pytest
import typer

import jaxloc
from jaxloc.cli import app

CALLS = {
    "calibrate": jaxloc.calibrate,
    "joint": jaxloc.locate_jointly,
    "locate": jaxloc.locate,
    "planes": jaxloc.residual_planes,
    "posterior": jaxloc.posterior,
    "region": jaxloc.confidence_region,
    "relocate": jaxloc.relocate,
}


@pytest.mark.parametrize("command", CALLS)
def test_defaults_are_those_of_python(command):
    in_python = inspect.signature(CALLS[command]).parameters
    options = typer.main.get_command(app).commands[command].params
    stated = {o.name: o.default for o in options if o.name in in_python and o.default is not None}
    assert stated
    assert stated == {name: in_python[name].default for name in stated}
