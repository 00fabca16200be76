"""Running kernels over any number of rays or events: packing, devices, the cache and Dask."""
