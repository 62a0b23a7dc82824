"""Dask frames and arrays as a `Dataset` whose rows stay where they are."""
