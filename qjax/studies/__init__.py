"""Studies: files that describe many points, and the machinery that solves, optimises and stores them."""
