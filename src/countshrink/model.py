"""A model: counts and a prior."""

from __future__ import annotations

import warnings
from typing import TYPE_CHECKING, Any

from countshrink.errors import CountshrinkWarning
from countshrink.input import Counts, from_arrays, prepare
from countshrink.models.hierarchy import Hierarchy, resolve
from countshrink.models.prior import Prior
from countshrink.models.registry import DEFAULT, get_prior

if TYPE_CHECKING:
    import pymc as pm

    from countshrink.fit import Fit


class Model:
    """Counts with exposures, and a prior for their rates.

    ``formula`` is like ``"deaths ~ 1"`` or ``"crimes ~ density + C(ward)"``, and ``data`` is a
    frame or a path. ``prior`` is a name, or an object such as ``cs.EH(gamma=2)``. With
    ``hyperpriors="paper"`` the model is the paper's; the default does not depend on any unit.
    The other options, such as ``exposure``, ``expected`` and ``id``, say how to read the data:
    see :func:`countshrink.input.prepare`.
    """

    counts: Counts
    hierarchy: Hierarchy

    def __init__(
        self,
        formula: str,
        data: Any,
        *,
        prior: str | Prior = DEFAULT,
        hyperpriors: str = "default",
        **options: Any,
    ) -> None:
        prior = get_prior(prior)
        self._settle(prepare(formula, data, **options), prior, hyperpriors)

    def _settle(self, counts: Counts, prior: Prior, hyperpriors: str) -> None:
        self.counts, self.hyperpriors = counts, hyperpriors
        self.hierarchy = resolve(prior, hyperpriors, counts.observations)

    @classmethod
    def from_arrays(
        cls,
        y: Any,
        exposure: Any = None,
        X: Any = None,
        *,
        prior: str | Prior = DEFAULT,
        hyperpriors: str = "default",
        **options: Any,
    ) -> Model:
        """A model of counts ``y``. ``X`` has a row per unit and no intercept."""
        counts = from_arrays(y, exposure, X, **options)
        return cls.from_counts(counts, prior=prior, hyperpriors=hyperpriors)

    @classmethod
    def from_counts(
        cls, counts: Counts, *, prior: str | Prior = DEFAULT, hyperpriors: str = "default"
    ) -> Model:
        """A model of data that are already validated, such as another model's ``counts``."""
        model = cls.__new__(cls)
        model._settle(counts, get_prior(prior), hyperpriors)
        return model

    @property
    def prior(self) -> Prior:
        """The local prior."""
        return self.hierarchy.prior

    def pymc(self, integrated: bool = False) -> pm.Model:
        """The plain PyMC model, for which ``fit.idata`` is valid.

        With ``integrated``, each unit's ``log_u`` and ``lam`` are integrated out.
        """
        self.prior.require_generative("A PyMC model")
        from countshrink.models.builder import build

        return build(
            self.hierarchy,
            self.counts.observations,
            units=self.counts.units.tolist(),
            covariates=self.counts.covariates,
            integrated=integrated,
        )

    def fit(
        self,
        sampler: str = "auto",
        *,
        draws: int = 1000,
        tune: int | None = None,
        chains: int = 4,
        cores: int | None = None,
        random_seed: Any = None,
        progressbar: bool = False,
        baseline: str | float | None = None,
        **options: Any,
    ) -> Fit:
        """Sample the posterior with ``"collapsed"``, ``"gibbs"`` or ``"nuts"``.

        ``"auto"`` takes the best that the prior has. Each sampler chooses its own ``tune`` unless
        told. Relative risks are relative to ``baseline``: ``"typical"``, ``"pooled"`` or a rate.
        It is a typical unit by default, or 1 for expected counts with no covariates. Other
        ``options`` go to Gibbs or NUTS.
        """
        from countshrink.sampling import Settings, advice, sample

        settings = Settings.checked(self, sampler, draws, tune, chains, random_seed, baseline)
        fit = sample(self, settings, cores, progressbar, options)
        for message in advice(fit):
            warnings.warn(message, CountshrinkWarning, stacklevel=2)
        return fit

    def __repr__(self) -> str:
        from countshrink.describe import describe_model

        return describe_model(self)

    def _repr_html_(self) -> str:
        from countshrink.describe import as_html

        return as_html(repr(self))
