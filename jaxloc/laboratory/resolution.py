"""The resolution and covariance of a located event."""

from jaxloc.catalog.batches import take
from jaxloc.catalog.event import Event
from jaxloc.catalog.execution import in_precision
from jaxloc.catalog.runner import Runner
from jaxloc.laboratory.trials import repeated
from jaxloc.location.hypocentre import Hypocentre
from jaxloc.location.misfit import Misfit
from jaxloc.solvers import Solver
from jaxloc.uncertainty.resolution import Resolution, measure_resolution


def resolution(event: Event) -> Resolution:
    """Thurber's resolution and covariance at the solution, beside those of least squares."""
    events = repeated(event, 1)
    with in_precision(event.options):
        return take(Runner(event.model, event.options)(_measure, events, events.given), 0)


def _measure(misfit: Misfit, solver: Solver, point: Hypocentre) -> Resolution:
    return measure_resolution(misfit, point)
