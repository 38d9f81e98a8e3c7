"""The builder, and what all the PyMC models share."""
