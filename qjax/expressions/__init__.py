"""Expressions in the level and the parameters: the symbols that a model's rules see, and tables of their values."""
