"""From a model's rules to its generator: the states, and the moves with their rates as expressions."""
