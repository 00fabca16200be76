"""Figures to files."""

from pathlib import Path

from matplotlib.figure import Figure

from jaxloc.errors import InputError
from jaxloc.io.text.atomic import atomic_write, check_writable
from jaxloc.io.text.decoding import FilePath

_EXTENSIONS = (".png", ".pdf", ".svg")
_DOTS_PER_INCH = 200
"""Of a PNG, and of the crowds of dots that are rasterised in the others."""


def check_figure_path(path: FilePath) -> None:
    """Raise `InputError` before the work, if a figure could not be saved to `path`."""
    if Path(path).suffix.lower() not in _EXTENSIONS:
        raise InputError(f"a figure's name must end in {', '.join(_EXTENSIONS)}", path)
    check_writable(path)


def save_figure(figure: Figure, path: FilePath) -> None:
    """Save a Matplotlib figure as `.png`, `.pdf` or `.svg`, whole or not at all."""
    check_figure_path(path)
    with atomic_write(path) as file:
        figure.savefig(file, format=Path(path).suffix.lower()[1:], dpi=_DOTS_PER_INCH)
