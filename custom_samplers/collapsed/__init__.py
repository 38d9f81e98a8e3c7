"""The collapsed sampler, and the search for modes that all samplers use."""
