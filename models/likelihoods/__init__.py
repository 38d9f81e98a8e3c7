"""How a count arises from its mean: one class for each likelihood."""
