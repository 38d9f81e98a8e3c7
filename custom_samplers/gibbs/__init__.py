"""The paper's Gibbs sampler, as a PyMC step."""
