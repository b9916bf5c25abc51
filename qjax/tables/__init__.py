"""What all results share in memory: their points, their printing, and their pandas and xarray forms."""
