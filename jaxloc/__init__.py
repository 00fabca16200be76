"""A differentiable seismic event locator.

`locate` takes files or DataFrames to a table of origins. `locate_event` is the same mathematics as
a pure function of pytrees, for `jax.jit`, `jax.vmap` and `jax.grad`.
"""

import lazy_loader

# The names are listed in __init__.pyi, and each is imported when it is first used.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
