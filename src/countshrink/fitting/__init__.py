"""From a model to a result, by one of our samplers or from a user's own PyMC run."""
