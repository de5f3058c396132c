"""Build and export maps on a Dask cluster."""
