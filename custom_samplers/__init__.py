"""The Gibbs step, the collapsed sampler, the NUTS baseline and their kernels."""
