"""What a local prior must state, and what follows from its density alone."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any, ClassVar, NamedTuple

import numpy as np

from countshrink.errors import InputError
from countshrink.models.hyperpriors import FLAT_SPREAD, Hyperprior
from countshrink.models.normaliser import with_node_axis
from countshrink.models.ops import NUMPY, Ops

#: Hyperparameters by name: NumPy arrays or PyTensor variables that broadcast against ``t``.
#: A prior with ``uses_beta`` also finds ``"beta"`` there, free of the unit of exposure.
Params = Mapping[str, Any]

#: Our samplers keep shapes in this range, which the quadrature resolves. Far above it, differences
#: of log gammas are noise, in which a chain finds peaks that do not exist.
SHAPE_RANGE = (1e-6, 1e9)
GLOBALS = ("alpha", "beta", "typical_rate", "coef")
#: The upper quartile of a standard normal.
_QUARTILE = np.float64(0.6744897501960817)


class Component(NamedTuple):
    """One part of a mixture prior. A ``log_density`` of None is the point ``u = 1``."""

    log_weight: Any
    log_density: Callable[[Any], Any] | None


class Form(NamedTuple):
    """A non-centred form: ``log u`` as an increasing function of a roughly standard normal ``z``.

    ``inverse`` and ``log_slope`` (the log of the function's derivative) belong to ``log_u``.
    ``exact`` says that ``z`` is exactly standard normal.
    """

    log_u: Callable[[Any], Any]
    inverse: Callable[[Any], Any]
    log_slope: Callable[[Any], Any]
    exact: bool = False


def as_hyperprior(name: str, value: Any) -> Any:
    """Read what a user gave for a hyperparameter.

    Returns a float (fixed), a :class:`Hyperprior`, or a named variable of a PyMC model unchanged.
    """
    if isinstance(value, Hyperprior):
        return value
    if isinstance(value, int | float | np.number) and not isinstance(value, bool):
        return float(value)
    if type(value).__module__.startswith("pytensor"):
        from countshrink.models.pymc.hyperpriors import from_pymc

        return from_pymc(name, value)
    raise InputError(
        f"{name}={value!r} is not a hyperprior. Give a number to fix it, "
        "cs.Hyperprior('Gamma', 2, 1) or pm.Gamma.dist(2, 1)."
    )


class Prior:
    """A prior for the local scale ``u`` in ``lam ~ Gamma(alpha, rate=beta / u)``.

    A subclass states its density. In its methods, ``t`` is ``log u``, ``p`` holds the
    hyperparameters by name, and ``xp`` has the mathematical functions of NumPy or of PyTensor.

    Parameters
    ----------
    **hyperparameters
        A number fixes one, and a :class:`Hyperprior` or a PyMC ``.dist()`` is its prior. Besides a
        prior's own there are ``alpha``, ``coef`` (a Normal for every coefficient, on the scale of
        the data), and either ``beta`` or ``typical_rate``.

    Examples
    --------
    >>> cs.EH(gamma=2, alpha=cs.Hyperprior("Gamma", 2, 1))
    EH(gamma=2.0, alpha=Gamma(2, 1))
    """

    name: ClassVar[str]
    #: The prior's own hyperparameters, with their default hyperpriors or fixed values.
    defaults: ClassVar[Mapping[str, Hyperprior | float]] = {}
    #: The default hyperprior of ``alpha``.
    default_alpha: ClassVar[Hyperprior | float] = FLAT_SPREAD
    #: Those that differ under ``hyperpriors="paper"``.
    paper: ClassVar[Mapping[str, Hyperprior | float]] = {}
    #: Hyperparameters that are probabilities. All others are positive.
    probabilities: ClassVar[tuple[str, ...]] = ()
    #: The samplers on offer, best first.
    samplers: ClassVar[tuple[str, ...]] = ("collapsed", "gibbs", "nuts")
    #: Whether the density of ``u`` contains ``beta``.
    uses_beta: ClassVar[bool] = False
    #: False where ``u`` is always 1.
    local: ClassVar[bool] = True
    #: False for a method that estimates its prior from the counts, or has none.
    generative: ClassVar[bool] = True
    #: True for a prior's form for proportions.
    two_sided: ClassVar[bool] = False

    def __init_subclass__(cls) -> None:
        # What follows from one density must not be inherited by a subclass with another.
        def depth(name: str) -> int:
            return next(k for k, base in enumerate(cls.__mro__) if name in vars(base))

        density = depth("log_density")
        mixture = depth("components")
        stale = ["forms", "log_cdf", "quantile", "draw", "tail_index", "bulk_variance"]
        stale += ["components", "local"] if density < mixture else []
        for name in stale:
            inherited = depth(name) > min(density, mixture)
            if inherited and getattr(cls, name) is not getattr(Prior, name):
                setattr(cls, name, getattr(Prior, name))

    def __init__(self, **hyperparameters: Any) -> None:
        known = (*GLOBALS, *self.defaults)
        for name in hyperparameters:
            if name not in known:
                raise InputError(
                    f"The {self.name} prior has no {name!r}. It has {', '.join(known)}."
                )
        if "beta" in hyperparameters and "typical_rate" in hyperparameters:
            raise InputError("beta and typical_rate both set the scale of the rates. Give one.")
        self.settings = {k: as_hyperprior(k, v) for k, v in hyperparameters.items()}
        for name, value in self.settings.items():
            self._check(name, value)

    def _check(self, name: str, value: Any) -> None:
        top = 1.0 if name in self.probabilities else np.inf
        if name == "coef":
            valid = isinstance(value, Hyperprior) and value.family == "Normal"
            need = "takes a Normal prior; to fix a coefficient, move its term into an offset"
        else:
            need = "must be positive and finite" if top > 1 else "must lie between 0 and 1"
            if isinstance(value, Hyperprior):
                valid = value.bounds[0] >= 0 and value.bounds[1] <= top
            else:
                valid = not isinstance(value, float) or 0 < value < top
        if not valid:
            raise InputError(f"{name} {need}. Got {value!r}.")

    def __repr__(self) -> str:
        given = ", ".join(f"{k}={v!r}" for k, v in self.settings.items())
        return f"{type(self).__name__}({given})"

    def require_generative(self, what: str) -> None:
        """Refuse something that only a fully Bayesian prior has."""
        if not self.generative:
            raise InputError(
                f"{what} needs a fully Bayesian prior, and {self.name} is not one. "
                "Use one such as igeh, eh, ig, gh or pg."
            )

    def log_density(self, t: Any, p: Params, xp: Ops = NUMPY) -> Any:
        """The normalised log density of ``t = log u``, right for any ``|t|`` up to 1e6."""
        raise NotImplementedError

    def components(self, p: Params, xp: Ops = NUMPY) -> list[Component]:
        """The prior as a mixture. Quadrature takes each part at its own width."""
        return [Component(0.0, lambda t: self.log_density(t, p, xp))]

    def center(self, p: Params, xp: Ops = NUMPY) -> Any:
        """Roughly where ``log u`` lies, without using ``beta``.

        It defines ``typical_rate = alpha / beta * exp(center)``, at the covariates' means.
        """
        return 0.0

    def forms(self, p: Params, xp: Ops = NUMPY) -> list[Form]:
        """A non-centred form for each component. Any is valid; a close one mixes faster."""
        center = self.center(p, xp)
        form = Form(
            lambda z: center + 2 * xp.sinh(z),
            lambda t: xp.arcsinh((t - center) / 2),
            lambda z: xp.logaddexp(z, -z),
        )
        return [form] * len(self.components(p, xp))

    def log_cdf(self, t: Any, p: Params, xp: Ops = NUMPY) -> Any:
        """The log distribution function of ``log u``, where the prior has one."""
        raise NotImplementedError(f"The {self.name} prior has no distribution function.")

    def quantile(self, level: Any, p: Params, xp: Ops = NUMPY) -> Any:
        """The inverse of that distribution function."""
        raise NotImplementedError(f"The {self.name} prior has no quantile function.")

    def draw(self, rng: np.random.Generator, p: Params, size: tuple[int, ...]) -> Any:
        """Random ``log u``. Without a closed form, the density is inverted on a fine grid."""
        probs = rng.random(size).ravel()
        rows = np.stack([np.zeros(size), *(np.broadcast_to(v, size) for v in p.values())], -1)
        distinct, row = np.unique(rows.reshape(len(probs), -1), axis=0, return_inverse=True)
        v = np.linspace(-21.4, 21.4, 20_001)  # sinh spreads these from 1e-6 apart out to 1e6.
        result = np.empty(len(probs))
        for i, values in enumerate(distinct):
            one = dict(zip(p, values[1:], strict=True))
            t = self.center(one) + 1e-3 * np.sinh(v)
            with np.errstate(over="ignore"):
                mass = np.exp(self.log_density(t, one)) * 1e-3 * np.cosh(v) * (v[1] - v[0])
            # Mass beyond the grid lands on its last point, where u has long overflowed.
            here = row.ravel() == i
            result[here] = np.interp(probs[here], np.cumsum(mass) - mass / 2, t)
        return result.reshape(size)

    def bulk_variance(self, p: Params, xp: Ops = NUMPY) -> Any:
        """The variance of ``log u`` among ordinary units, which are those of the first component.

        Without a closed form, it is that of a normal with the same quartiles, whatever the tail.
        """
        if (form := self.forms(p, xp)[0]).exact:
            return ((form.log_u(_QUARTILE) - form.log_u(-_QUARTILE)) / (2 * _QUARTILE)) ** 2
        wide = dict(zip(p, with_node_axis(xp, *p.values()), strict=True))
        density = self.components(wide, xp)[0].log_density
        form = Prior.forms(self, wide, xp)[0]
        if density is None:
            return 0.0
        edges = xp.asarray(np.linspace(-6, 6, 201))
        z = (edges[1:] + edges[:-1]) / 2
        t = form.log_u(edges)
        mass = xp.exp(density(form.log_u(z)) + form.log_slope(z)) * (edges[1] - edges[0]) + 1e-300
        below = xp.cumsum(mass, axis=-1) - mass
        lower, upper = (xp.clip((prob - below) / mass, 0, 1) for prob in (0.25, 0.75))
        return (((upper - lower) * (t[..., 1:] - t[..., :-1])).sum(-1) / (2 * _QUARTILE)) ** 2

    def tail_index(self, p: Params) -> Any:
        """The paper's ξ, the limit of ``u π'(u) / π(u)``, read off the density's far tail."""
        # A factor t^-k adds -k / t to the slope, so slopes at t and 2t extrapolate it away.
        with np.errstate(all="ignore"):
            near, far = (
                (self.log_density(np.asarray(2.0 * t), p) - self.log_density(np.asarray(t), p)) / t
                for t in (2.5e5, 5e5)
            )
            faster_than_any_power = ~np.isfinite(far) | (far < 1.5 * near - 1e-3)
            return np.where(faster_than_any_power, -np.inf, 2 * far - near - 1)
