"""What jaxloc raises and warns with."""

from os import PathLike


class InputError(ValueError):
    """Input that cannot be used. The message gives the file, the line and the cause."""

    def __init__(
        self, cause: str, source: str | PathLike[str] | None = None, line: int | None = None
    ) -> None:
        place = [] if source is None else [str(source)]
        if line is not None:
            place.append(f"line {line}")
        super().__init__(f"{', '.join(place)}: {cause}" if place else cause)


class InputWarning(UserWarning):
    """Part of the input was set aside or given a default; the rest was used."""


class NothingLocatedWarning(InputWarning):
    """No event of a catalogue was located."""
