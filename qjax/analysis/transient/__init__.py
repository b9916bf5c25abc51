"""Measures at given times after a start."""
