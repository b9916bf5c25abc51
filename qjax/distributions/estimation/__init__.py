"""Likelihoods of observed times, and the processes that maximize them. All of it works on plain matrices in NumPy."""
