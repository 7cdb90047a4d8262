"""A study's results, gathered over all its tasks into xarray datasets."""
