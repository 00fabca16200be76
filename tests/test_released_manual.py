"""The examples of the released manual run unchanged."""

import itertools
import re
from pathlib import Path

import matplotlib.pyplot as plt
import pytest
import typer

from jaxloc.cli import app
from tests import manual
from tests.commands import exit_code

_, *_PARTS = re.split(
    r"^## (.*)\n", Path(__file__).with_name("released_manual.md").read_text("utf-8"), flags=re.M
)
RELEASED = dict(zip(_PARTS[::2], _PARTS[1::2], strict=True))
COMMANDS = [words for text in RELEASED.values() for words in manual.commands(text)]


def can_run(words):
    """The others need a cluster, or take minutes and overwrite the bundled tables."""
    return "--scheduler" not in words and (words[1] != "tables" or words[2] == "list")


def is_brief(words):
    """The others have tests of their own, on smaller problems."""
    return words[1] not in ("compare", "planes", "region") and "nevada" not in words


def run_in_turn(commands):
    for words in commands:
        manual.write_inputs(" ".join(words), event_id="ID")
        assert exit_code(words[1:]) == 0, words
        for flag, name in itertools.pairwise(words):
            if flag in ("-o", "--arrivals", "--save-terms"):
                assert len(Path(name).read_text("utf-8").splitlines()) > 1, name
    plt.close("all")


def test_the_record_is_whole():
    assert sum(len(manual.python_blocks(text)) for text in RELEASED.values()) == 25
    assert len(COMMANDS) == 22


@pytest.mark.parametrize("page", [p for p, text in RELEASED.items() if manual.python_blocks(text)])
def test_python_runs(page, tmp_path, monkeypatch):
    blocks = manual.python_blocks(RELEASED[page])
    today = (manual.python_blocks(path.read_text("utf-8")) for path in manual.PAGES)
    if any(found[: len(blocks)] == blocks for found in today):
        pytest.skip("today's manual has the same examples, and test_docs.py runs them")
    monkeypatch.chdir(tmp_path)
    manual.run_python(blocks, page)


def test_brief_commands_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run_in_turn(words for words in COMMANDS if can_run(words) and is_brief(words))


@pytest.mark.slow
def test_long_commands_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run_in_turn(words for words in COMMANDS if can_run(words) and not is_brief(words))


@pytest.mark.quick
@pytest.mark.parametrize("words", COMMANDS, ids=" ".join)
def test_every_command_parses(words):
    command, rest = typer.main.get_command(app), words[1:]
    while hasattr(command, "commands"):
        command, rest = command.commands[rest[0]], rest[1:]
    assert command.make_context("jaxloc", rest).args == []
