import pytest
from typer.testing import CliRunner

from jaxloc.cli.tables import app
from jaxloc.errors import InputError
from jaxloc.io import global_models


def run(*arguments):
    return CliRunner().invoke(app, [str(word) for word in arguments], catch_exceptions=False)


def test_list_shows_the_bundled_tables_and_warns_of_a_damaged_one(tmp_path, monkeypatch):
    monkeypatch.setattr(global_models, "cache_folder", lambda: tmp_path)
    (tmp_path / "damaged.npz").write_text("no table")
    result = run("list")
    rows = [line.split()[:3] for line in result.stdout.splitlines()[1:]]
    assert rows == [["ak135", "38", "700"], ["iasp91", "38", "700"]]
    assert "damaged.npz" in result.stderr


def test_a_built_table_passes_against_its_own_model_only(tmp_path):
    built = run("build", "iasp91", "--phases", "PcS", "-o", tmp_path)
    assert built.stdout.strip() == str(tmp_path / "iasp91.npz")
    assert "Building iasp91" in built.stderr
    options = "--table", tmp_path / "iasp91.npz", "--points", 10
    assert [run("check", name, *options).exit_code for name in ("iasp91", "ak135")] == [0, 1]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("build -o both.npz", "two models"),
        ("build ak135 -o missing/table.npz", "does not exist"),
        ("build ak135 -o table.csv", "name a .npz file"),
        ("build ak135 --phases P", "needs --output"),
        ("build missing.nd", "no such file"),
        ("check ak135 --phases Lg", "cannot use the phase 'Lg'"),
        ("check --table table.npz", "the one MODEL"),
    ],
)
def test_unusable_arguments_are_refused(tmp_path, monkeypatch, arguments, message):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(InputError, match=message):
        run(*arguments.split())
