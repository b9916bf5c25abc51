"""Which points a study has: grids, samples and lists."""
