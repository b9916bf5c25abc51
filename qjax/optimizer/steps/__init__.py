"""The descents themselves, as optax transformations in one compiled loop."""
