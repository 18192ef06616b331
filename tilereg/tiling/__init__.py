"""The tile plan, the sampler and the dask tasks. Internal: it may change in any release."""
