"""One file for each format. `jaxloc.io.dispatch` lists them, and says how to add one."""
