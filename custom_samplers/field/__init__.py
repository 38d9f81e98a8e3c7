"""The field sampler, for effects of space, groups and time, and for many coefficients."""
