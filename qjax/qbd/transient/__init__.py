"""The distribution of a truncated chain over time."""
