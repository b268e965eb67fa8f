"""zarr and netCDF archives, and xarray Datasets."""
