"""What takes several fits: groups, masked refits, and comparisons of priors and samplers."""
