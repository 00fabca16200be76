"""The README and the manual: their Python runs, their commands parse and their links work."""

import re

import pytest
import typer

from jaxloc.cli import app
from tests import manual
from tests.manual import PAGES, ROOT

TEXTS = {page.name: page.read_text(encoding="utf-8") for page in PAGES}


@pytest.mark.parametrize("page", [name for name in TEXTS if manual.python_blocks(TEXTS[name])])
def test_python_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    manual.run_python(manual.python_blocks(TEXTS[page]), page)


def test_commands_use_flags_that_exist():
    commands = [words for text in TEXTS.values() for words in manual.commands(text)]
    assert len(commands) > 10
    for words in commands:
        command = typer.main.get_command(app)
        for word in words[1:3]:
            command = getattr(command, "commands", {}).get(word, command)
        flags = {flag for p in command.params for flag in (*p.opts, *p.secondary_opts)}
        assert not hasattr(command, "commands"), words
        assert {word for word in words if word.startswith("--")} <= flags | {"--help"}, words


def test_links_lead_somewhere():
    for page in PAGES:
        for target in re.findall(r"\]\((?!https?:)([^)]+)\)", page.read_text(encoding="utf-8")):
            name, _, anchor = target.partition("#")
            path = page.parent / name if name else page
            assert path.exists(), f"{page.name}: {target}"
            if anchor:
                headings = re.findall(r"^#+ (.*)", path.read_text(encoding="utf-8"), re.MULTILINE)
                anchors = [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]
                assert anchor in anchors, f"{page.name}: {target}"


def test_the_readme_lists_every_page():
    readme = PAGES[0].read_text(encoding="utf-8")
    assert [page.name for page in PAGES[1:] if f"(docs/{page.name})" not in readme] == []


def test_the_table_of_methods_names_tests_that_exist():
    named = re.findall(r"`(tests/[\w/]+\.py)`", (ROOT / "docs/methods.md").read_text("utf-8"))
    assert len(named) > 15
    assert [name for name in named if not (ROOT / name).exists()] == []
