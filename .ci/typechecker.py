"""What jaxtyping's import hook checks the pure layers with: see `make test-types`."""

from collections.abc import Callable

from beartype import BeartypeConf, beartype

UNCHECKED = (
    # These take or give NumPy arrays on the host and JAX's under `jit`, but name only one kind.
    "jaxloc.earth.layered.model.LayeredModel.velocities_km_s",
    "jaxloc.earth.layered.stack.LayerStack.of",
    "jaxloc.earth.spherical.corrections.ellipticity_fraction",
    "jaxloc.earth.spherical.table._within",
    "jaxloc.numerics.linalg.select",  # Its condition may be a bool.
    "jaxloc.earth.spherical.splines.DepthAxis.__init__",  # `layers+1` comes before `layers`.
    "jaxloc.solvers.loop.",  # `Problem` is not `runtime_checkable`.
)

_check = beartype(conf=BeartypeConf(is_pep484_tower=True))  # An int is a float, as for mypy.


def check(function: Callable) -> Callable:
    name = f"{function.__module__}.{function.__qualname__}"
    return function if name.startswith(UNCHECKED) else _check(function)
