"""Estimates from random runs."""
