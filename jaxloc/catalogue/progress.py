"""Telling a caller how far the work has come."""

from collections.abc import Callable

Progress = Callable[[int, int], None]
"""Called with the units of work that are done, and their total."""


def rising(progress: Progress | None) -> Progress:
    """Passes on only the gains, so that a stage which begins again does not set a bar back."""
    told = -1

    def tell(done: int, total: int) -> None:
        nonlocal told
        if progress is not None and done > told:
            told = done
            progress(done, total)

    return tell


def stage(progress: Progress | None, begin: float, end: float, whole: int) -> Progress:
    """For a stage that takes the work from `begin` to `end` of `whole` units."""

    def tell(done: int, total: int) -> None:
        if progress is not None:
            progress(round(begin + (end - begin) * (done / total if total else 1)), whole)

    return tell


def in_shares(progress: Progress, whole: int = 1000) -> Callable[[float], None]:
    """For work that reports the share of it that is done."""
    return lambda share: progress(int(share * whole), whole)
