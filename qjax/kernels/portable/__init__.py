"""The kernel in plain JAX: the definition, and the path for GPUs. Operands have exactly one batch axis."""
