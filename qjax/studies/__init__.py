"""Studies: files that describe many points, and what to find at each."""
