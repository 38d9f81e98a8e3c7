"""A model: counts and a prior."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from os import PathLike
from typing import TYPE_CHECKING, Any

from countshrink import describe, sampling
from countshrink.arguments import keywords_for
from countshrink.custom_samplers.interface import Settings
from countshrink.errors import CountshrinkWarning, InputError
from countshrink.fit import Fit
from countshrink.input import Counts, from_arrays, prepare
from countshrink.models.hierarchy import Hierarchy, resolve
from countshrink.models.prior import Prior
from countshrink.models.registry import DEFAULT, get_prior
from countshrink.pymc_runs import result_of_run

if TYPE_CHECKING:
    import pymc as pm


class Model:
    """Counts with exposures, and a prior for their rates.

    ``formula`` is like ``"deaths ~ 1"`` or ``"crimes ~ density + C(ward)"``, and ``data`` is a
    frame or a path. ``prior`` is a name, or an object such as ``cs.EH(gamma=2)``. With
    ``hyperpriors="paper"`` the model is the paper's; the default does not depend on any unit.
    The other options, such as ``exposure``, ``expected`` and ``id``, say how to read the data:
    see :func:`countshrink.input.prepare`. ``spatial``, ``time`` and a term ``(1 | group)`` add
    effects that units share, beside each row's own shrunk rate. ``strata`` and ``standard``
    standardise the rates.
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
        exposure: Any = None,
        expected: Any = None,
        offset: Any = None,
        id: Any = None,
        where: Any = None,
        join: Any = None,
        strata: str | Sequence[str] = (),
        standard: Any = None,
        reference_rates: Any = None,
        spatial: Any = None,
        time: str | None = None,
        categorical: str | Sequence[str] = (),
        suppressed: str | tuple[float, float] | None = None,
        suppressed_mark: Any = (),
        truncated: int | None = None,
        fractional: str | None = None,
        missing: Any = (),
        sum_repeats: bool = False,
        sum_counts: bool = False,
        skip_zero_exposure: bool = False,
        keep_totals: bool = False,
        mask_below: int | None = None,
        decimal: str | None = None,
        separator: str | None = None,
        encoding: str | None = None,
        sheet: str | None = None,
    ) -> None:
        prior = get_prior(prior)
        self._settle(prepare(formula, data, **keywords_for(prepare, locals())), prior, hyperpriors)

    def _settle(self, counts: Counts, prior: Prior, hyperpriors: str) -> None:
        if counts.structure:
            prior.require_generative("A model of space, groups or time")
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
        expected: Any = None,
        offset: Any = None,
        id: Any = None,
        covariates: Sequence[str] | None = None,
        suppressed: str | tuple[float, float] | None = None,
        suppressed_mark: Any = (),
        truncated: int | None = None,
        fractional: str | None = None,
        missing: Any = (),
        sum_repeats: bool = False,
        sum_counts: bool = False,
        skip_zero_exposure: bool = False,
        mask_below: int | None = None,
    ) -> Model:
        """A model of counts ``y``. ``X`` has a row per unit and no intercept."""
        counts = from_arrays(y, exposure, X, **keywords_for(from_arrays, locals()))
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

    def pymc(self, integrated: bool = False, *, form: str | None = None) -> pm.Model:
        """The model in PyMC, in one of three forms with the same posterior.

        ``"full"``, the default, has each unit's ``log_u``, ``lam`` and ``rate``. ``"integrated"``,
        or ``integrated=True``, has those integrated out. ``"nuts"`` is what ``fit("nuts")``
        samples, and converges under a plain ``pm.sample()`` for every prior. :meth:`from_idata`
        takes a run of any of them, and ``fit.idata`` is valid for the first two.
        """
        self.prior.require_generative("A PyMC model")
        if isinstance(integrated, str):
            raise InputError(f"Name the form by its keyword: model.pymc(form={integrated!r}).")
        if integrated and form not in (None, "integrated"):
            raise InputError(f"integrated=True is form='integrated', so it cannot be {form!r}.")
        from countshrink.custom_samplers.nuts.forms import build

        counts, form = self.counts, form or ("integrated" if integrated else "full")
        labels = counts.units.tolist(), counts.covariates
        return build(self.hierarchy, counts.observations, form, *labels)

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
        sweeps: int | None = None,
        extra_moves: bool | None = None,
        nuts_sampler: str | None = None,
        target_accept: float | None = None,
        **options: Any,
    ) -> Fit[Model]:
        """Sample the posterior with ``"collapsed"``, ``"field"``, ``"gibbs"`` or ``"nuts"``.

        ``"auto"`` takes the first, or the second for effects or for 25 coefficients and more.
        Each sampler chooses its own ``tune`` unless told. Relative risks are relative to
        ``baseline``: ``"typical"``, ``"pooled"`` or a rate. It is a typical unit by default, or 1
        for expected counts with no covariates and no ``time``.

        ``sweeps`` and ``extra_moves`` are for Gibbs, and ``nuts_sampler`` and ``target_accept``
        for NUTS. Under those two, other ``options`` go to ``pm.sample`` or to nutpie.
        """
        named = {
            "sweeps": sweeps,
            "extra_moves": extra_moves,
            "nuts_sampler": nuts_sampler,
            "target_accept": target_accept,
        }
        options |= {name: value for name, value in named.items() if value is not None}
        settings = sampling.checked_settings(
            self.hierarchy,
            self.counts.observations,
            sampler,
            draws,
            tune,
            chains,
            random_seed,
            baseline,
        )
        fit = fit_silently(self, settings, cores=cores, progressbar=progressbar, options=options)
        return _with_advice(fit)

    def from_idata(
        self, idata: Any, *, baseline: str | float | None = None, random_seed: Any = None
    ) -> Fit[Model]:
        """A fit from your own PyMC run of any form of :meth:`pymc`, with any step method.

        It takes the run's ``posterior`` and ``sample_stats``, and refuses a run of other data or
        another prior. The verdict judges the chains as it would ours. ``random_seed`` is for what
        the fit draws later, and ``baseline`` is as in :meth:`fit`.
        """
        parts = self.counts, self.hierarchy, self.hyperpriors
        return _with_advice(Fit(self, result_of_run(*parts, idata, baseline, random_seed)))

    def __repr__(self) -> str:
        return describe.describe_model(self.counts, self.hierarchy)

    def _repr_html_(self) -> str:
        return describe.as_html(repr(self))


def _with_advice(fit: Fit[Model]) -> Fit[Model]:
    for message in sampling.advice(fit.result):
        warnings.warn(message, CountshrinkWarning, stacklevel=3)
    return fit


def fit_silently(model: Model, settings: Settings, **running: Any) -> Fit[Model]:
    """A fit with no verdict and no cautions. ``running`` is as in ``sampling.sample``."""
    parts = model.counts, model.hierarchy, model.hyperpriors
    return Fit(model, sampling.sample(*parts, settings, **running))


def load(path: str | PathLike[str], *, prior: Prior | None = None) -> Fit[Model]:
    """Open a fit kept by :meth:`Fit.save`. A fit under your own prior needs that ``prior``."""
    from countshrink.storage import read

    result = read(path, prior)
    model = Model.from_counts(result.counts, prior=result.prior, hyperpriors=result.hyperpriors)
    model.hierarchy = result.hierarchy
    return Fit(model, result)
