"""What users' programs rely on, recorded in public_api.txt.

A line may be added, but one that changes or goes is a break. To record additions, run
`python -m tests.test_public_api`.
"""

import dataclasses
import enum
import inspect
from pathlib import Path

import typer

import jaxloc
from jaxloc.bulletin.picks import Reason
from jaxloc.catalogue.origins import STATUSES, columns
from jaxloc.cli import app

RECORD = Path(__file__).with_name("public_api.txt")


def parameters(name, function):
    yield name
    for place, p in enumerate(inspect.signature(function).parameters.values()):
        where = "keyword" if p.kind == p.KEYWORD_ONLY else place
        default = "" if p.default is p.empty else f" = {p.default!r}"
        if p.name != "self":
            yield f"{name}({where}: {p.name}{default})"


def members(name, kind):
    if issubclass(kind, enum.Enum):
        yield from (f"{name}.{member.name} = {member.value}" for member in kind)
        return
    yield from parameters(name, kind.__init__)
    if dataclasses.is_dataclass(kind):
        yield from (f"{name}.{f.name}" for f in dataclasses.fields(kind) if f.name[0] != "_")
    ours = [base for base in kind.__mro__ if base.__module__.startswith("jaxloc")]
    for member in {member for base in ours for member in vars(base) if member[0] != "_"}:
        value = getattr(kind, member, None)
        is_method = inspect.isfunction(value) or inspect.ismethod(value)
        yield from parameters(f"{name}.{member}", value) if is_method else [f"{name}.{member}"]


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


def test_everything_public_is_documented():
    manual = (RECORD.parents[1] / "docs/python.md").read_text(encoding="utf-8")
    assert [name for name, value in exported() if not value.__doc__] == []
    assert [name for name, _ in exported() if f"{name.rpartition('.')[2]}`" not in manual] == []


def test_every_command_shows_an_example():
    commands = typer.main.get_command(app).commands
    commands |= commands.pop("tables").commands
    assert [name for name, command in commands.items() if "jaxloc " not in command.help] == []


if __name__ == "__main__":
    recorded = RECORD.read_text(encoding="utf-8").splitlines() if RECORD.exists() else []
    RECORD.write_text("\n".join(sorted({*recorded, *surface()})) + "\n", encoding="utf-8")
