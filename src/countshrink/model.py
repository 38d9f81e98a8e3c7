"""A model: counts and a prior."""

from __future__ import annotations

from collections.abc import Sequence
from os import PathLike
from typing import TYPE_CHECKING, Any, Unpack

from countshrink.common.messages import warn_caller
from countshrink.common.options import explains, takes
from countshrink.data.counts import Counts
from countshrink.data.formula import parse_formula
from countshrink.data.prepare import prepare, prepare_arrays
from countshrink.data.spec import ArrayKeywords, DataKeywords, DataSpec
from countshrink.explain.summary import as_html, describe_model
from countshrink.fit import Fit
from countshrink.fitting.pymc_runs import result_of_run
from countshrink.fitting.sampling import Sampling, advice, sample
from countshrink.inference_data import readable_names
from countshrink.models.hierarchy import Hierarchy, resolve
from countshrink.models.prior import Prior
from countshrink.models.registry import DEFAULT, get_prior

if TYPE_CHECKING:
    import pymc as pm


@explains(DataSpec)
class Model:
    """Counts with exposures, and a prior for their rates.

    Parameters
    ----------
    formula
        ``"deaths ~ 1"``, or with covariates, ``"deaths ~ income + C(ward) + offset(log(people))"``.
        ``(1 | region)`` adds an effect that the units of a group share.
    data
        A pandas or Polars frame, a GeoDataFrame, or a file that :func:`read_table` reads.
    prior
        A name, such as ``"igeh"``, ``"eh"``, ``"ig"`` or ``"pg"``, or an object such as
        ``cs.EH(gamma=2)``.
    hyperpriors
        ``"default"``, which do not depend on the unit of exposure, or ``"paper"``.
    **options
        How the table is read: the fields of ``DataSpec``.

    Examples
    --------
    >>> counties = cs.datasets.nc_sids()
    >>> model = cs.Model("deaths74 ~ 1", counties, exposure="births74", id="county")
    >>> fit = model.fit(random_seed=1)
    >>> fit.converged
    True
    """

    counts: Counts
    hierarchy: Hierarchy

    @takes(DataSpec, DataKeywords)
    def __init__(
        self,
        formula: str,
        data: Any,
        *,
        prior: str | Prior = DEFAULT,
        hyperpriors: str = "default",
        **options: Unpack[DataKeywords],
    ) -> None:
        prior = get_prior(prior)
        spec = DataSpec(parse_formula(formula), **options)
        self._settle(prepare(spec, data), prior, hyperpriors)

    def _settle(self, counts: Counts, prior: Prior, hyperpriors: str) -> None:
        if counts.structure:
            prior.require_generative("A model of space, groups or time")
        if counts.cases:
            prior.require_generative("A case mix")
        self.counts, self.hyperpriors = counts, hyperpriors
        self.hierarchy = resolve(prior, hyperpriors, counts.observations)

    @classmethod
    @takes(DataSpec, ArrayKeywords)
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
        trials: Any = None,
        id: Any = None,
        covariates: Sequence[str] | None = None,
        **options: Unpack[ArrayKeywords],
    ) -> Model:
        """A model of counts that are not in a table.

        Parameters
        ----------
        y
            The counts.
        exposure, expected, offset, trials
            One of the populations at risk, the expected counts, the exposures' logarithms, or for
            proportions the trials. ``expected=True`` says that ``exposure`` holds expected counts.
        X, covariates
            The covariates, with a row per unit and no intercept, and their names.
        prior, hyperpriors
            As in :class:`Model`.
        id
            The units' names: an array, or a frame of several.
        **options
            What the cells mean, as in :class:`Model`.

        Examples
        --------
        >>> small = cs.Model.from_arrays([3, 0, 41, 7], exposure=[1200, 450, 3900, 3100])
        """
        if isinstance(expected, bool):
            exposure, expected = (None, exposure) if expected else (exposure, None)
        sizes = {"exposure": exposure, "expected": expected, "offset": offset, "trials": trials}
        given = {role: values for role, values in sizes.items() if values is not None}
        counts = prepare_arrays(y, given, X, covariates, id, options)
        return cls.from_counts(counts, prior=prior, hyperpriors=hyperpriors)

    @classmethod
    def from_counts(
        cls, counts: Counts, *, prior: str | Prior = DEFAULT, hyperpriors: str = "default"
    ) -> Model:
        """A model of data that are already validated.

        Parameters
        ----------
        counts
            Another model's ``counts``.
        prior, hyperpriors
            As in :class:`Model`.

        Examples
        --------
        >>> under_eh = cs.Model.from_counts(model.counts, prior="eh")
        """
        model = cls.__new__(cls)
        model._settle(counts, get_prior(prior), hyperpriors)
        return model

    @property
    def prior(self) -> Prior:
        """The local prior."""
        return self.hierarchy.chosen_prior

    @property
    def var_names(self) -> list[str]:
        """The variables to read first, for ArviZ's ``var_names``.

        They are the spread, the typical rate, the tail's share ``w``, any coefficients and sigmas,
        and the logs of the other hyperparameters, which themselves span many powers of ten.

        Examples
        --------
        >>> model.var_names
        ['spread', 'typical_rate', 'w', 'log_alpha', 'log_beta', 'log_gamma']
        """
        return readable_names(self.hierarchy, self.counts.observations)

    def pymc(self, *, form: str | None = None) -> pm.Model:
        """The model in PyMC. :meth:`from_idata` takes a run of it.

        Parameters
        ----------
        form
            ``"full"``, the default, has each unit's ``log_u``, ``lam`` and ``rate``, and takes NUTS
            or :class:`Gibbs`. ``"integrated"``, also called ``"nuts"``, has those integrated out,
            and is quicker. Both converge under a plain ``pm.sample()``, to the same posterior.

        Examples
        --------
        >>> "rate" in model.pymc().named_vars
        True
        """
        self.prior.require_generative("A PyMC model")
        from countshrink.custom_samplers.nuts.forms import build

        counts = self.counts
        units = counts.units.tolist()
        return build(self.hierarchy, counts.observations, form or "full", units, counts.covariates)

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
        """Sample the posterior. A fit that has not converged gives a warning.

        Parameters
        ----------
        sampler
            ``"collapsed"``, ``"field"``, ``"gibbs"`` or ``"nuts"``. ``"auto"`` takes the first, or
            the second for effects or for 25 coefficients and more.
        draws, chains
            The draws that each chain keeps, and the number of chains.
        tune
            The tuning steps of each chain. By default, the sampler chooses.
        cores
            How many to use, by default all.
        random_seed
            A whole number or a NumPy generator, which makes the fit repeatable.
        progressbar
            Show progress.
        baseline
            What relative risks are relative to: ``"typical"``, ``"pooled"`` or a rate, such as
            0.95 for a target of 95%. By default it is a typical unit, or 1 for expected counts with
            no covariates and no ``time``.
        sweeps, extra_moves
            As in :class:`Gibbs`, for that sampler.
        nuts_sampler, target_accept
            As in ``pm.sample``, for NUTS.
        **options
            Under Gibbs and NUTS, further arguments for ``pm.sample`` or nutpie.

        Examples
        --------
        >>> pooled = model.fit(draws=500, baseline="pooled", random_seed=1)
        """
        named = {
            "sweeps": sweeps,
            "extra_moves": extra_moves,
            "nuts_sampler": nuts_sampler,
            "target_accept": target_accept,
        }
        options |= {name: value for name, value in named.items() if value is not None}
        sampling = Sampling(
            sampler=sampler,
            draws=draws,
            tune=tune,
            chains=chains,
            cores=cores,
            random_seed=random_seed,
            progressbar=progressbar,
            baseline=baseline,
            options=options,
        )
        return fit_with_advice(self, sampling)

    def from_idata(
        self, idata: Any, *, baseline: str | float | None = None, random_seed: Any = None
    ) -> Fit[Model]:
        """A fit from your own PyMC run of any form of :meth:`pymc`, with any step method.

        A run of other data or another prior is refused. The verdict judges the chains as it would
        ours.

        Parameters
        ----------
        idata
            What ``pm.sample`` returned. Its ``posterior`` and ``sample_stats`` are taken.
        baseline
            As in :meth:`fit`.
        random_seed
            For what the fit draws later.

        Examples
        --------
        >>> with model.pymc():  # doctest: +SKIP
        ...     own = model.from_idata(pm.sample())
        """
        parts = self.counts, self.hierarchy, self.hyperpriors
        return _with_advice(Fit(self, result_of_run(*parts, idata, baseline, random_seed)))

    def __repr__(self) -> str:
        return describe_model(self.counts, self.hierarchy)

    def _repr_html_(self) -> str:
        return as_html(repr(self))


def _with_advice(fit: Fit[Model]) -> Fit[Model]:
    for message in advice(fit.result):
        warn_caller(message)
    return fit


def fit_silently(model: Model, sampling: Sampling) -> Fit[Model]:
    """A fit that warns of nothing."""
    return Fit(model, sample(model.counts, model.hierarchy, model.hyperpriors, sampling))


def fit_with_advice(model: Model, sampling: Sampling) -> Fit[Model]:
    """A fit that warns of a poor verdict and of any caution."""
    return _with_advice(fit_silently(model, sampling))


def load(path: str | PathLike[str], *, prior: Prior | None = None) -> Fit[Model]:
    """Open a fit kept by :meth:`Fit.save`, by this release or any earlier one.

    Parameters
    ----------
    path
        The file.
    prior
        The prior, if it was your own. A file holds no code.

    Examples
    --------
    >>> fit.save("fit.nc")
    >>> cs.load("fit.nc").table().equals(fit.table())
    True
    """
    from countshrink.io.saved.reading import read_fit

    result = read_fit(path, prior)
    model = Model.from_counts(result.counts, prior=result.prior, hyperpriors=result.hyperpriors)
    model.hierarchy = result.hierarchy
    return Fit(model, result)
