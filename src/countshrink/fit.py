"""A fitted model, and everything that can be asked of it."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from os import PathLike
from typing import Any, Generic, TypeVar

import pandas as pd

from countshrink import _compat, describe, inference_data
from countshrink.arguments import keywords_for
from countshrink.checks import convergence, loo
from countshrink.checks.cautions import all_warnings
from countshrink.checks.predictive import PredictiveCheck, check, replicate
from countshrink.checks.predictive_groups import predictive_groups
from countshrink.decisions import clusters, contrasts, forecast, ranks, trends
from countshrink.decisions.covariates import effect_table
from countshrink.decisions.masking import hide
from countshrink.decisions.options import TableOptions
from countshrink.decisions.signals import SignalRule, signal_table
from countshrink.decisions.table import rate_table, score_table
from countshrink.models.observations import Array
from countshrink.result import Result

#: :class:`Model`, which imports this module.
ModelType = TypeVar("ModelType")


class Fit(Generic[ModelType]):
    """The result of :meth:`Model.fit`, :meth:`Model.from_idata` or :func:`load`.

    ``model`` is what was fitted. ``settings`` has the sampler, draws, chains and seed. ``hyper``
    has NumPy draws of the hyperparameters, ``coef`` and any ``effects``, shaped (chain, draw, ...).
    """

    def __init__(self, model: ModelType, result: Result) -> None:
        self.model, self.result = model, result
        self.settings, self.hyper = result.settings, result.draws.hyper

    # The draws

    @property
    def sampler(self) -> str:
        """The sampler that was used."""
        return self.settings.sampler

    @cached_property
    def idata(self) -> Any:
        """ArviZ's own container, made on first use.

        Its log likelihood has each unit's rate integrated out. Past 50 million draws times units
        it holds only the hyperparameters: see :meth:`unit_draws`.
        """
        return _compat.container(inference_data.all_groups(self.result))

    def unit_draws(self, units: Sequence[Any] | None = None) -> Iterator[Any]:
        """Yield draws of ``lam`` and ``rate`` for these ids, or for all units, in chunks.

        Each chunk is an xarray data set of at most 8 million draws times units, whose chains and
        draws match ``hyper``. Memory stays bounded for any number of units.
        """
        return inference_data.unit_draws(self.result, units)

    # The table

    @property
    def baseline_rates(self) -> Array:
        """The rate that each row's ``relative_risk`` is relative to."""
        return self.result.baseline_rates

    @property
    def baseline_text(self) -> str:
        """The baseline, in words."""
        return self.result.baseline.text

    def table(
        self,
        *,
        ci_prob: float = 0.95,
        interval: str = "eti",
        threshold: float = 1.0,
        per: float = 1,
        fdr: float | None = None,
        direction: str = "high",
        min_prob: float = 0.5,
        min_count: float = 0,
        method: str = "calibrated",
    ) -> pd.DataFrame:
        """One row for each row of the input, in its order.

        Parameters
        ----------
        ci_prob, interval
            The interval's probability (0.95), and ``"eti"`` for equal tails or ``"hdi"``. With
            ``"exact"`` it is a confidence interval, which covers that often whatever the prior.
        threshold
            ``prob_exceed`` is the probability that the relative risk passes this (1).
        per
            Give rates per this much exposure, such as 100,000. No flag changes.
        fdr, direction, min_prob, min_count, method
            With ``fdr``, add ``q_value``, ``hotspot`` and ``grade``. See :meth:`hotspots`.
        """
        return self._shown(rate_table(self.result, TableOptions.among(locals())))

    def _shown(self, table: pd.DataFrame) -> pd.DataFrame:
        return hide(table, self.result.counts.mask_below)

    def score(
        self,
        data: Any,
        *,
        ci_prob: float = 0.95,
        interval: str = "eti",
        threshold: float = 1.0,
        per: float = 1,
        fdr: float | None = None,
        direction: str = "high",
        min_prob: float = 0.5,
        min_count: float = 0,
        method: str = "calibrated",
    ) -> pd.DataFrame:
        """The table for new units, against this fit's population and baseline, with no refit."""
        return self._shown(score_table(self.result, data, TableOptions.among(locals())))

    # Decisions

    def hotspots(
        self,
        fdr: float = 0.05,
        threshold: float = 1.0,
        *,
        ci_prob: float = 0.95,
        interval: str = "eti",
        per: float = 1,
        direction: str = "high",
        min_prob: float = 0.5,
        min_count: float = 0,
        method: str = "calibrated",
    ) -> pd.DataFrame:
        """The longest list of units whose expected share of false flags is at most ``fdr``.

        A flag is true if the relative risk is above ``threshold``, or below it with
        ``direction="low"``. A unit also needs a probability of ``min_prob`` (0.5, so that sure
        units cannot carry unlikely ones in) and a count of ``min_count``. Returns those rows of
        :meth:`table`, whose other options apply. Each has a ``grade``: an outlier, clearly above,
        or probably above.

        By default the probabilities are ``"calibrated"``: they come from a population in which many
        units may lie exactly at the baseline, whatever the prior. ``method="posterior"`` takes the
        prior's own ``prob_exceed``, as the paper does, and then lists too many such units.
        ``method="exact"`` tests each count against its ``baseline_count``, and lists by Benjamini
        and Hochberg's rule. That assumes no population, and ignores ``min_prob``.
        """
        table = rate_table(self.result, TableOptions.among(locals()))
        return table[table["hotspot"]]

    def outliers(
        self,
        fdr: float | None = 0.05,
        *,
        ci_prob: float = 0.95,
        interval: str = "eti",
        threshold: float = 1.0,
        per: float = 1,
        direction: str | None = None,
        min_prob: float = 0.5,
        min_count: float = 0,
    ) -> pd.DataFrame:
        """Units beyond the ordinary spread between units, high or low, under the IGEH prior.

        Returns rows of :meth:`table` with ``prob_outlier``, the probability of being in the
        prior's tail, and its ``q_value``. With ``fdr=None``, returns every row. Only units with
        a count of ``min_count`` are listed, and with ``direction``, only those on that side.
        Beside effects, they stand out from their neighbours or group, by the ratio ``departure``.
        """
        options = TableOptions.among(locals() | {"direction": direction or "high"})
        return contrasts.outlier_table(self.result, options, one_sided=direction is not None)

    def ranks(
        self, top: int = 10, *, ci_prob: float = 0.95, by: str = "relative_risk"
    ) -> pd.DataFrame:
        """Each unit's median rank (1 is highest), its interval, and its chance of the ``top``."""
        return ranks.rank_table(self.result, top, ci_prob, by)

    def excess(self, *, ci_prob: float = 0.95) -> pd.DataFrame:
        """Events beyond those that each unit's baseline would give, with an interval."""
        return contrasts.excess_table(self.result, ci_prob)

    def compare_units(self, a: Any, b: Any, *, ci_prob: float = 0.95) -> pd.Series:
        """The chance that ``a``'s rate is higher than ``b``'s, and their ratio and difference."""
        return contrasts.compare_units(self.result, a, b, ci_prob)

    def signals(
        self,
        *,
        ci_prob: float = 0.95,
        interval: str = "eti",
        threshold: float = 1.0,
        per: float = 1,
        fdr: float | None = None,
        direction: str = "high",
        min_prob: float = 0.5,
        min_count: float = 0,
        method: str = "calibrated",
        min_eb05: float = 2.0,
        min_reports: float = 3,
    ) -> pd.DataFrame:
        """The table for drug safety, ranked by ``eb05``.

        ``ebgm`` is the relative risk's posterior geometric mean, and ``eb05`` and ``eb95`` are its
        5% and 95% quantiles. A ``signal`` has an ``eb05`` above ``min_eb05``, and at least
        ``min_reports``. Expected counts add the information component ``ic``, and those of
        :func:`expected_from_margins` add ``prr`` and ``ror``, each with a 95% interval.
        """
        rule = SignalRule(min_eb05, min_reports)
        return self._shown(signal_table(self.result, TableOptions.among(locals()), rule))

    def effects(
        self, step: Mapping[str, float] | None = None, *, ci_prob: float = 0.95
    ) -> pd.DataFrame:
        """Each covariate's ``rate_ratio``, a median, with its interval and its ``comparison``.

        A level is compared with the reference level. A number's ratio is per 1, or per its
        ``step``, as in ``{"income": 1000}``. Only fully Bayesian priors give an interval.
        """
        return effect_table(self.result, step, ci_prob)

    def forecast(
        self,
        exposure: Any = None,
        observed: Any = None,
        *,
        period: Any = None,
        ci_prob: float = 0.95,
    ) -> pd.DataFrame:
        """Each unit's count in a new period with this exposure, by default its latest.

        Give one number, an array with a value a unit, or a Series indexed by id. With the
        ``observed`` counts of that period, each forecast also gets its ``log_score``.

        Without ``time``, each rate stays the same. With it, each follows its trend to ``period``,
        by default the next, at its latest covariates, and ``forecast`` is a median.
        """
        return forecast.forecast_table(self.result, exposure, observed, period, ci_prob)

    # Space and time

    def clusters(
        self,
        threshold: float = 1.0,
        *,
        prob: float = 0.95,
        direction: str = "high",
        ci_prob: float = 0.95,
    ) -> pd.DataFrame:
        """Connected sets of units whose ``smooth_rr`` passes ``threshold``, largest first.

        With probability ``prob``, every unit of every cluster passes. Each row has a cluster's own
        joint ``prob``, its counts and relative risks, and the ids of its ``units``.
        """
        return clusters.cluster_table(self.result, threshold, prob, direction, ci_prob)

    def trends(self, *, shared: bool = False, ci_prob: float = 0.95) -> pd.DataFrame:
        """Each unit's ``change`` a period, in percent, with an interval.

        It is the ``shared_change`` of all units, compounded with the unit's ``own_change``. With
        ``shared=True``, a row a period gives the shared trend's ``ratio`` to an average period.
        """
        return (trends.shared_trend if shared else trends.trend_table)(self.result, ci_prob)

    def alerts(
        self,
        fdr: float | None = 0.05,
        *,
        period: Any = None,
        ci_prob: float = 0.95,
        interval: str = "eti",
        threshold: float = 1.0,
        per: float = 1,
        direction: str | None = None,
        min_prob: float = 0.5,
        min_count: float = 0,
    ) -> pd.DataFrame:
        """The rows that leave their unit's own course, in all periods or in one.

        Returns rows of :meth:`table` with ``departure``, the rate over that course,
        ``prob_alert`` and its ``q_value``. The options are those of :meth:`outliers`.
        """
        options = TableOptions.among(locals() | {"direction": direction or "high"})
        return trends.alert_table(self.result, options, period, one_sided=direction is not None)

    # Checks

    def diagnostics(self) -> pd.DataFrame:
        """ArviZ's R-hat and ESS for the hyperparameters and, under PyMC's samplers, some units."""
        return convergence.diagnostics(self.result)

    @property
    def converged(self) -> bool:
        """Whether R-hat is at most 1.01 and bulk ESS at least 400, with no other fault."""
        return convergence.verdict(self.result).converged

    @property
    def verdict(self) -> str:
        """One line on convergence, which says what to do if it is poor."""
        return convergence.verdict(self.result).text

    @property
    def warnings(self) -> list[str]:
        """What was warned of and assumed, in reading the table and in fitting it."""
        return [self.verdict] * (not self.converged) + all_warnings(self.result)

    def loo(self) -> Any:
        """ArviZ's pointwise leave-one-out result, with each unit's rate integrated out."""
        return loo.loo(self.result)

    def replicate(self, draws: int = 1000, exposure: Any = None) -> Array:
        """Counts shaped (draw, fitted unit), each from a rate redrawn from the population."""
        return replicate(self.result, draws, exposure)

    def check(self, draws: int | None = None) -> PredictiveCheck:
        """Compare the data with :meth:`replicate`: zeros, maxima, a rootogram and the PIT."""
        return check(self.result, draws)

    def predictive(
        self, draws: int | None = None, *, prior_draws: int = 500, cap: float | None = None
    ) -> Any:
        """ArviZ's container with prior and posterior predictive counts ``y``, for its own plots.

        Each rate is redrawn from the population, to match the integrated log likelihood, so
        LOO-PIT is uniform if the model is right. ``draws`` thins the posterior. A heavy tail gives
        counts that no plot can hold, so they stop at ``cap``: by default twice the largest observed
        count plus 10, which leaves every PIT as it is. ``cap=np.inf`` keeps them.
        """
        return _compat.container(predictive_groups(self.result, draws, prior_draws, cap))

    # Showing and keeping

    def summary(self) -> str:
        """A few lines: the data, the parameters, the baseline, the verdict and any warnings."""
        return "\n".join([describe.describe_fit(self.result), *describe.warning_lines(self.result)])

    __repr__ = summary

    def _repr_html_(self) -> str:
        return describe.as_html(self.summary())

    def report(
        self,
        path: str | PathLike[str],
        *,
        title: str | None = None,
        nouns: str | Mapping[str, str] | None = None,
        places: pd.DataFrame | None = None,
        on: str | Sequence[str] | None = None,
        xy: tuple[str, str] | None = None,
        mask_below: int | None = None,
        step: Mapping[str, float] | None = None,
        signals: bool = False,
        ci_prob: float = 0.95,
        interval: str = "eti",
        threshold: float = 1.0,
        per: float = 1,
        fdr: float = 0.05,
        direction: str = "high",
        min_prob: float = 0.5,
        min_count: float = 0,
        method: str = "calibrated",
        min_eb05: float = 2.0,
        min_reports: float = 3,
    ) -> None:
        """Write one HTML file that works offline: the finding, plots, table, checks and method.

        ``places``, ``on`` and ``xy`` add a map, as in :func:`plots.map`. ``mask_below`` hides
        small counts, as in :func:`masked_table`. ``step`` is as in :meth:`effects`, with a round
        step by default. ``title`` heads the page, and ``signals=True`` leads with :meth:`signals`.
        The other options are those of that and of :meth:`table`.

        ``nouns`` is the word for a unit, such as ``"county"`` or ``"person,people"``, or a dict
        with any of ``unit``, ``count`` and ``exposure``. By default they follow the columns' names.
        """
        from countshrink.report import write

        rule = SignalRule(min_eb05, min_reports) if signals else None
        write(self.result, path, TableOptions.among(locals()), **keywords_for(write, locals()))

    def save(self, path: str | PathLike[str], *, compact: bool = False) -> None:
        """Write the fit, with its data, settings and seed, as NetCDF that ArviZ can read.

        A ``compact`` file leaves out the units' draws, and any group that you added to ``idata``.
        It loads with the same table, and draws the units again when they are needed.
        """
        from countshrink.storage import save

        save(self.result, None if compact else _compat.groups_of(self.idata), path)
