"""Quasi-birth-death processes whose rates lie in a fixed sparse pattern. Nothing here knows of any model.

Arrays have one batch axis, in front. `rates` is a table with one row a point, which the moves of a `Chain` index.
"""
