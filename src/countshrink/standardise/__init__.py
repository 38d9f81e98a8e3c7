"""Expected counts and comparable rates, from strata, standard populations and margins."""
