"""Print the path of the oldest or the newest Python at hand that jaxloc supports."""

import os
import re
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

_PRINT_VERSION = "import sys; v = sys.version_info; print(*v[:3] * (v.releaselevel == 'final'))"


def candidates() -> set[Path]:
    """Those on the path, and pyenv's, whose shims refuse all but the chosen version."""
    folders = [Path(folder) for folder in os.get_exec_path()]
    if shutil.which("pyenv"):
        folders += Path(output("pyenv", "root")).glob("versions/*/bin")
    found = (path for folder in folders for path in folder.glob("python3.*"))
    return {Path(sys.executable), *(p for p in found if re.fullmatch(r"python3\.\d+", p.name))}


def output(*words: str | Path) -> str:
    try:
        return subprocess.run(words, capture_output=True, text=True, check=True).stdout.strip()
    except (OSError, subprocess.CalledProcessError):
        return ""


def numbers(text: str) -> tuple[int, ...]:
    return tuple(map(int, re.findall(r"\d+", text)))


if __name__ == "__main__":
    project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text("utf-8"))
    floor = numbers(project["project"]["requires-python"])
    versions = [(numbers(output(path, "-c", _PRINT_VERSION)), path) for path in candidates()]
    choose = {"oldest": min, "newest": max}[sys.argv[1]]
    print(choose(pair for pair in versions if pair[0] >= floor)[1])
