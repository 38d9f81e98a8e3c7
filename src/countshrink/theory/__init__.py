"""What a prior does to one count, with every hyperparameter fixed and an exposure of 1.

Each function takes a prior that carries its values, such as ``cs.EH(gamma=1)``. ``alpha`` and
``beta`` are 2, as in the paper's figures, unless the prior sets them too.
"""

from countshrink.theory.densities import posterior_density, prior_density
from countshrink.theory.plots import (
    plot_bias,
    plot_posterior,
    plot_posterior_mean,
    plot_prior,
)
from countshrink.theory.robustness import (
    asymptotic_bias,
    bias,
    posterior_mean,
    relative_bias,
    tail_index,
)

__all__ = [
    "asymptotic_bias",
    "bias",
    "plot_bias",
    "plot_posterior",
    "plot_posterior_mean",
    "plot_prior",
    "posterior_density",
    "posterior_mean",
    "prior_density",
    "relative_bias",
    "tail_index",
]
