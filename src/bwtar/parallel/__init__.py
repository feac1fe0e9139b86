"""Workers, the limits that bind them, and Dask."""
