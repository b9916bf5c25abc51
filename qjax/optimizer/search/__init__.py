"""Which policies to descend from."""
