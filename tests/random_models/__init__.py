"""Random models, held to a plain chain. For a long run, in tests/: `python -m random_models --help`."""
