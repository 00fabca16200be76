"""What jaxtyping's import hook checks the pure layers with: see `make test-types`."""

from beartype import BeartypeConf, beartype

check = beartype(conf=BeartypeConf(is_pep484_tower=True))  # An int is a float, as for mypy.
