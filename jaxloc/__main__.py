"""`python -m jaxloc` is the command line."""

from jaxloc.cli import main

main()
