"""The chain that follows one tagged customer, whose time to absorption is a wait or a sojourn."""
