"""Files, DataFrames and ObsPy objects to and from the types of jaxloc."""
