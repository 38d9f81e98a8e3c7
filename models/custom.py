"""A user's own prior, from its log density alone."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from itertools import product
from typing import Any

import numpy as np
from scipy import special

from countshrink.common.arrays import Array
from countshrink.errors import InputError
from countshrink.models.hierarchy import Hierarchy
from countshrink.models.hyperpriors import Hyperprior
from countshrink.models.nodes import NODES, STENCIL
from countshrink.models.normaliser import at_nodes, with_node_axis
from countshrink.models.ops import NUMPY, Ops
from countshrink.models.prior import GLOBALS, Params, Prior, as_hyperprior
from countshrink.models.registry import PRIORS

# The normaliser's nodes are 0.04 apart near zero and reach 1e9 either way.
_STEP = 0.02
_Z = _STEP * np.arange(-1036, 1037)
_T, _LOG_WEIGHTS = 2 * np.sinh(_Z), np.log(2 * _STEP * np.cosh(_Z))
#: The nodes between the two that measure how fast a tail falls.
_GAP = 10
#: How far the sums over odd and even nodes may differ. The whole sum's error is far smaller.
_RESOLVED = 1e-3
_INTERPOLATION_ERROR = 1e-4
ROUGH = "the prior's log density bends too sharply for the quadrature"
_STABLE = "Write log(1 + u) as xp.softplus(t), and never take the log of xp.exp(t)."


class CustomPrior(Prior):
    """A prior from its log density alone.

    A density that is improper, narrow or not smooth, anywhere in the middle 99% of each
    hyperprior, is refused. Values beyond that, at which it is improper or too narrow to
    normalise, get no posterior weight.

    Parameters
    ----------
    log_density
        A function of ``(t, p, xp)`` that gives the log density of ``t = log u``, up to a constant.
        That is ``t + log π(exp(t))``. ``p`` holds the hyperparameters by name, and ``xp`` has
        ``exp``, ``log``, ``log1p``, ``softplus``, ``gammaln``, ``where`` and the like, for NumPy
        and PyTensor alike.
    name
        What results call it.
    probabilities
        The hyperparameters that lie between 0 and 1.
    **hyperparameters
        Each declares a positive one, with its hyperprior or its fixed value.

    Examples
    --------
    >>> def log_normal(t, p, xp):
    ...     return -0.5 * (t / p["sigma"]) ** 2
    >>> own = cs.CustomPrior(log_normal, sigma=cs.Hyperprior("Uniform", 0.2, 2))
    """

    name = "custom"

    def __init__(
        self,
        log_density: Callable[[Any, Params, Ops], Any],
        *,
        name: str = "custom",
        probabilities: Sequence[str] = (),
        **hyperparameters: Any,
    ) -> None:
        if not callable(log_density):
            raise InputError(f"log_density must be a function of (t, p, xp). Got {log_density!r}.")
        if name.lower() in PRIORS:
            raise InputError(f"{name!r} is a built-in prior. Give yours another name.")
        own = {k: as_hyperprior(k, v) for k, v in hyperparameters.items() if k not in GLOBALS}
        for key, value in own.items():
            if key in ("lam", "log_u", "rate", "y") or not isinstance(value, Hyperprior | float):
                raise InputError(f"{key} needs a name of its own, and a number or a hyperprior.")
        if unknown := set(probabilities) - set(own):
            raise InputError(f"probabilities names {min(unknown)!r}, which is not declared.")
        # What a built-in prior states for its class, this one states for itself.
        vars(self).update(name=name, defaults=own, probabilities=tuple(probabilities))
        self._kernel = log_density
        super().__init__(**hyperparameters)
        for p in self._probes():
            self._require_usable(p)
        middle = {k: v.quantile(0.5) if isinstance(v, Hyperprior) else v for k, v in own.items()}
        self._mode = float(_T[np.argmax(self.log_density(_T, middle))])

    def __repr__(self) -> str:
        given = "".join(f", {k}={v!r}" for k, v in self.settings.items())
        return f"CustomPrior(name={self.name!r}{given})"

    def _sums(self, p: Params, xp: Ops) -> tuple[Any, Any, Any]:
        """The log normaliser, whether it is finite, and whether the nodes resolve the density."""
        wide = dict(zip(p, with_node_axis(xp, *p.values()), strict=True))
        terms = at_nodes(lambda t: self._kernel(t, wide, xp), xp.asarray(_T), xp) + _LOG_WEIGHTS
        top = terms.max(-1)
        terms = xp.maximum(terms - top[..., None], -600.0)
        mass = xp.exp(terms)
        total = mass.sum(-1)
        proper = top < np.inf
        imbalance = (mass * (-1.0) ** np.arange(len(_T))).sum(-1) - (
            mass[..., 0] + mass[..., -1]
        ) / 2
        for end, inner in ((0, _GAP), (-1, -1 - _GAP)):
            # A tail that falls as a power of t outlasts the nodes, as a geometric series.
            fall = (terms[..., inner] - terms[..., end]) / _GAP
            proper = proper & ((fall > 1e-3 * _STEP) | (terms[..., end] < -500))
            total = total + mass[..., end] / xp.expm1(xp.clip(fall, 1e-3 * _STEP, 100.0))
        # A narrow peak midway between two nodes would balance, but they would be all of the sum.
        return top + xp.log(total), proper, (xp.abs(imbalance) < _RESOLVED * total) & (total > 3)

    def log_density(self, t: Any, p: Params, xp: Ops = NUMPY) -> Any:
        p = {name: p[name] for name in self.defaults}
        with np.errstate(all="ignore"):
            log_total, proper, resolved = self._sums(p, xp)
            return self._kernel(t, p, xp) - xp.where(proper & resolved, log_total, np.inf)

    def center(self, p: Params, xp: Ops = NUMPY) -> Any:
        return self._mode

    def _probes(self) -> list[dict[str, float]]:
        """The hyperpriors' medians and corners, or a seeded choice of them where they are many."""
        choices = [
            v.quantile([0.5, 0.005, 0.995]) if isinstance(v, Hyperprior) else [v]
            for v in self.defaults.values()
        ]
        rows: Any = product(*choices)
        if np.prod([len(values) for values in choices], dtype=float) > 81:
            rng = np.random.default_rng(0)
            rows = zip(*(rng.choice(values, 81) for values in choices), strict=True)
        return [dict(zip(self.defaults, map(float, row), strict=True)) for row in rows]

    def _evaluate(self, t: Array, p: Params) -> Array:
        try:
            values = np.asarray(self._kernel(t, p, NUMPY), dtype=float)
        except (TypeError, KeyError, AttributeError, ValueError) as error:
            raise InputError(
                f"log_density(t, p, xp) raised {error!r}. t is an array, p holds "
                f"{', '.join(p) or 'nothing'}, and xp has {', '.join(sorted(vars(NUMPY)))}."
            ) from error
        if values.shape != t.shape:
            raise InputError("log_density must return one value for each t.")
        return values

    def _require_usable(self, p: Params) -> None:
        given = ", ".join(f"{k}={v:.3g}" for k, v in p.items())
        what = f"The {self.name} prior's log density" + (f" at {given}" if p else "")
        with np.errstate(all="ignore"):
            values = self._evaluate(_T, p)
            _, proper, resolved = self._sums(p, NUMPY)
            places, errors = _interpolation_errors(lambda t: self._evaluate(t, p))
        if (bad := ~(values < np.inf)).any():
            place = _T[bad][np.abs(_T[bad]).argmin()]
            raise InputError(f"{what} is not a number at t = {place:.3g}. {_STABLE}")
        edge = np.isinf(values[1:]) != np.isinf(values[:-1])
        edge &= np.maximum(values[1:], values[:-1]) > -1e10
        if edge.any() or np.isinf(values).all():
            raise InputError(
                f"{what} drops to -inf at t = {_T[edge.argmax()]:.3g}. The density must be "
                f"positive for every u. {_STABLE}"
            )
        if not proper:
            raise InputError(
                f"{what} is improper, or too nearly so to integrate. It must fall faster than "
                "-log|t| as t = log u goes to either infinity."
            )
        if errors.max(initial=0) > _INTERPOLATION_ERROR:
            raise InputError(
                f"{what} is not smooth enough near t = {places[errors.argmax()]:.3g}. It is read "
                "from a table with steps of 0.2 or more, so round off any kink or jump, as "
                "xp.sqrt(1 + t**2) does for abs(t)."
            )
        if not resolved:
            raise InputError(
                f"{what} is too narrow to normalise. Keep the deviation of log u above 0.06 and "
                "its centre near 0, or narrow the hyperprior. beta sets the scale."
            )


def _interpolation_errors(f: Callable[[Array], Array]) -> tuple[Array, Array]:
    """The sampler's error midway between its nodes, wherever a count could put weight."""
    z = np.arcsinh(NODES / 10)
    half = STENCIL // 2
    table = f(NODES)
    places = 10 * np.sinh((z[1:] + z[:-1]) / 2)[half - 1 : 1 - half]
    k = np.arange(STENCIL)
    weights = (-1.0) ** k * special.comb(STENCIL - 1, k) / (half - 0.5 - k)
    exact = f(places)
    errors = np.abs(np.convolve(table, weights / weights.sum(), "valid") - exact)
    matters = exact > table.max() - 50
    return places[matters], np.nan_to_num(errors[matters], nan=np.inf)


def roughness(hierarchy: Hierarchy, hyper: Params) -> list[str]:
    """The problem, if any, that a subclass's density gives the quadrature at these draws."""
    prior = hierarchy.prior
    if isinstance(prior, CustomPrior) or prior.two_sided or type(prior) in PRIORS.values():
        return []
    params = hierarchy.local_params(hyper)
    middle = {name: np.median(values) for name, values in params.items()}
    with np.errstate(all="ignore"):
        errors = [_interpolation_errors(f)[1] for _, f in prior.components(middle) if f]
    if max((part.max(initial=0) for part in errors), default=0) < 100 * _INTERPOLATION_ERROR:
        return []
    return [ROUGH]
