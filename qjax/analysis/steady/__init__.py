"""The steady state: `solve`, its measures and distributions, and a user's own blocks."""
