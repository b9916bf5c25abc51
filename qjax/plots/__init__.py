"""Pictures of results: curves, heat maps and maps of the best policy."""
