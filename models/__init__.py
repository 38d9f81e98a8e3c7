"""The priors, their distributions and the PyMC builder. Importing this imports no PyMC."""
