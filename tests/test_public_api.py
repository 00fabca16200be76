"""What users' programs rely on, recorded in public_api.txt.

A line may be added, but one that changes or goes is a break. To record additions, run
`python -m tests.test_public_api`.
"""

import ast
import dataclasses
import enum
import inspect
import typing
from pathlib import Path

import typer

import jaxloc
from jaxloc.bulletin.picks import Reason
from jaxloc.catalogue.origins import STATUSES, columns
from jaxloc.cli import app

RECORD = Path(__file__).with_name("public_api.txt")
DOCS = RECORD.parents[1] / "docs"

RECEIVED = {
    "Basins", "Calibration", "Comparison", "Covariance", "Ellipsoid", "Event", "Example", "Fit",
    "GlobalModel", "JointResult", "Minima", "Misfit", "Outline", "Planes", "Quadratic",
    "Resolution", "Result", "Section", "Solution", "Trace",
}  # fmt: skip
"""Only jaxloc calls the constructors of these, so they may change."""

PROMISED_MEMBERS = {
    "Covariance": {"finite", "unseen"},
    "GlobalModel": {"name", *vars(jaxloc.ForwardModel)},
    "Grid": {"axes", "azimuth_deg", "centre", "depth_km", "shape", "size", "x_km", "y_km"},
    "Misfit": {
        "constraints", "create", "expand", "fit_time", "loss", "model", "observations", "residuals",
    },
    "Outline": {"coordinates_km", "high_km", "holds", "low_km"},
    "Quadratic": {"curvature", "descent", "gain", "hessian", "misfit", "normal"},
}  # fmt: skip
"""The other members of these serve jaxloc itself."""


def parameters(name, function):
    yield name
    for place, p in enumerate(inspect.signature(function).parameters.values()):
        where = "keyword" if p.kind == p.KEYWORD_ONLY else place
        default = "" if p.default is p.empty else f" = {p.default!r}"
        if p.name != "self":
            yield f"{name}({where}: {p.name}{default})"


def promised_members(kind):
    ours = [base for base in kind.__mro__ if base.__module__.startswith("jaxloc")]
    names = {member for base in ours for member in vars(base)}
    if dataclasses.is_dataclass(kind):
        names |= {field.name for field in dataclasses.fields(kind)}
    names &= PROMISED_MEMBERS.get(kind.__name__, names)
    return {name: getattr(kind, name, None) for name in names if name[0] != "_"}


def is_method(value):
    return inspect.isfunction(value) or inspect.ismethod(value)


def members(name, kind):
    if issubclass(kind, enum.Enum):
        yield from (f"{name}.{member.name} = {member.value}" for member in kind)
        return
    if kind.__name__ in RECEIVED:
        yield name
    else:
        yield from parameters(name, kind if issubclass(kind, tuple) else kind.__init__)
    for member, value in promised_members(kind).items():
        label = f"{name}.{member}"
        yield from parameters(label, value) if is_method(value) else [label]


def flags(name, command):
    for child, subcommand in getattr(command, "commands", {}).items():
        yield from flags(f"{name} {child}", subcommand)
    yield from (f"$ {name} {f}" for p in command.params for f in (*p.opts, *p.secondary_opts))


def exported():
    for module in (jaxloc, jaxloc.plots):
        for name in set(module.__all__) - {"plots"}:
            yield f"{module.__name__}.{name}", getattr(module, name)


def surface():
    lines = set(flags("jaxloc", typer.main.get_command(app)))
    for name, value in exported():
        if isinstance(value, dict):
            lines.update(f"{name}[{key}]" for key in value)
        else:
            lines.update(
                members(name, value) if inspect.isclass(value) else parameters(name, value)
            )
    lines.update(f"origins column {name}" for name in (*columns(False), *columns(True)))
    lines.update(f"status {word}" for word in STATUSES)
    lines.update(f"reason {reason.word}" for reason in Reason if reason)
    return lines


def test_nothing_that_was_promised_has_changed():
    assert sorted(set(RECORD.read_text(encoding="utf-8").splitlines()) - surface()) == []


def test_everything_public_is_recorded():
    assert sorted(surface() - set(RECORD.read_text(encoding="utf-8").splitlines())) == []


def written_docstring(value):
    """From the source, since `__doc__` may be generated or inherited."""
    while hasattr(value, "__wrapped__"):
        value = value.__wrapped__
    tree = ast.parse(inspect.getsource(inspect.getmodule(value)))
    (node,) = (node for node in tree.body if getattr(node, "name", None) == value.__name__)
    return ast.get_docstring(node)


@dataclasses.dataclass
class Generated:
    depth_km: float


class Inherited(jaxloc.Interval):
    pass


def test_generated_and_inherited_docstrings_do_not_count():
    for kind in (Generated, Inherited):
        assert inspect.getdoc(kind)
        assert written_docstring(kind) is None


def test_everything_public_is_documented():
    manual = (DOCS / "python.md").read_text(encoding="utf-8")
    defined = [(name, value) for name, value in exported() if value is not jaxloc.SOLVERS]
    assert [name for name, value in defined if not written_docstring(value)] == []
    assert [name for name, _ in exported() if f"`{name.rpartition('.')[2]}`" not in manual] == []
    solvers = (DOCS / "solvers.md").read_text(encoding="utf-8")
    assert [name for name in jaxloc.SOLVERS if f"`{name}`" not in solvers] == []


def test_every_type_that_a_public_call_returns_is_exported():
    def types_in(hint):
        yield hint
        for inner in typing.get_args(hint):
            yield from types_in(inner)

    public = [value for _, value in exported()]
    calls = [value for value in public if callable(value) and not inspect.isclass(value)]
    for kind in filter(inspect.isclass, public):
        found = (getattr(value, "fget", value) for value in promised_members(kind).values())
        calls += filter(is_method, found)
    returned = {t for call in calls for t in types_in(inspect.signature(call).return_annotation)}
    ours = {t for t in returned if inspect.isclass(t) and t.__module__.startswith("jaxloc.")}
    assert jaxloc.Solution in ours
    assert [kind for kind in ours if kind not in public] == []


def test_every_command_shows_an_example():
    commands = typer.main.get_command(app).commands
    commands |= commands.pop("tables").commands
    assert [name for name, command in commands.items() if "jaxloc " not in command.help] == []


if __name__ == "__main__":
    recorded = RECORD.read_text(encoding="utf-8").splitlines() if RECORD.exists() else []
    RECORD.write_text("\n".join(sorted({*recorded, *surface()})) + "\n", encoding="utf-8")
