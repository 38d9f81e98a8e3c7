"""The shrinkage prior as one line of a user's own PyMC model."""

from __future__ import annotations

from typing import Any

from countshrink.errors import InputError
from countshrink.models.ops import pytensor_ops
from countshrink.models.prior import Prior
from countshrink.models.pymc.layers import (
    RateTag,
    add_hyperparameters,
    add_rate,
    hierarchy_for_user,
)
from countshrink.models.pymc.local_scale import add_log_u
from countshrink.models.registry import DEFAULT


def ShrinkageRate(
    name: str,
    prior: str | Prior = DEFAULT,
    *,
    hyperpriors: str = "default",
    reference_rate: float = 1.0,
    dims: Any = None,
    shape: Any = None,
) -> Any:
    """Add rates ``Gamma(alpha, beta / u)`` to the current PyMC model, and return them.

    The inner variables are ``{name}_alpha``, ``{name}_beta``, the prior's own and ``{name}_log_u``.

    Parameters
    ----------
    name
        The variable's name.
    prior, hyperpriors
        As in :class:`Model`. A hyperparameter may be a variable of your model, as in
        ``prior=cs.EH(alpha=my_alpha)``.
    reference_rate
        The default hyperpriors put the typical rate within a factor of about 400 of this, so set
        it unless the exposures are expected counts.
    dims, shape
        Either gives the number of units.

    Examples
    --------
    >>> with pm.Model():
    ...     lam = cs.ShrinkageRate("lam", "eh", shape=3)
    ...     y = pm.Poisson("y", lam * [4, 2, 9], observed=[3, 0, 41])
    """
    if dims is None and shape is None:
        raise InputError(f"Say how many rates {name!r} holds, with dims= or shape=.")
    hierarchy = hierarchy_for_user(prior, hyperpriors, reference_rate)
    prefix = f"{name}_"
    values = add_hyperparameters(hierarchy, prefix, for_nuts=False)
    if hierarchy.prior.local:
        params = hierarchy.local_params(values, pytensor_ops())
        values["log_u"] = add_log_u(
            f"{name}_log_u", hierarchy.prior, params, dims=dims, shape=shape
        )
    return add_rate(name, RateTag(hierarchy, prefix, None), values, dims=dims, shape=shape)
