"""What a call needs before any number is computed: a system for each size, and what its measures are made of."""
