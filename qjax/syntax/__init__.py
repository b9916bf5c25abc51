"""Text as people type it: encodings, numbers, names, TOML and expressions."""
