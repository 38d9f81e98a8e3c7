"""What draws of the hyperparameters say about the units, under each kind of prior."""
