"""Grids of runs over scenario and scheduler fields, on all cores or on a Dask cluster."""
