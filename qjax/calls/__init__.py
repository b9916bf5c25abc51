"""Reading the keywords of a call: which shape the model, and which are data."""
