"""Distributions of times and counts, from their transforms."""
