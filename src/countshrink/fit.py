"""A fitted model, and everything that can be asked of it."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from os import PathLike
from typing import Any, Generic, TypeVar, Unpack

import pandas as pd

from countshrink import inference_data
from countshrink.checks import convergence, loo
from countshrink.checks.cautions import all_warnings
from countshrink.checks.predictive import PredictiveCheck, check, replicate
from countshrink.checks.predictive_groups import predictive_groups
from countshrink.common import compat
from countshrink.common.arrays import Array
from countshrink.common.options import takes
from countshrink.data.levels import levels_of
from countshrink.data.prepare import load_like
from countshrink.decisions import alerts, clusters, contrasts, forecast, ranks, trends
from countshrink.decisions.covariates import effect_table
from countshrink.decisions.masking import hide
from countshrink.decisions.monitoring import Monitoring
from countshrink.decisions.options import (
    ListKeywords,
    RateKeywords,
    TableKeywords,
    TableOptions,
    TailKeywords,
)
from countshrink.decisions.patterns import full_table
from countshrink.decisions.prediction import Prediction
from countshrink.decisions.signals import SignalRule
from countshrink.decisions.table import score_table
from countshrink.decisions.units import unit_table
from countshrink.explain.summary import as_html, describe_fit, warning_lines
from countshrink.fitting.refits import rollup_of
from countshrink.result import Result

#: :class:`Model`, which imports this module.
ModelType = TypeVar("ModelType")


class Fit(Generic[ModelType]):
    """The result of :meth:`Model.fit`, :meth:`Model.from_idata` or :func:`load`.

    Attributes
    ----------
    model
        What was fitted.
    settings
        The sampler, draws, chains and seed.
    hyper
        NumPy draws of the hyperparameters, ``coef`` and any ``effects``, shaped (chain, draw, ...).

    Examples
    --------
    The methods' examples use three fits: a plain one, one on a map, and one over time.

    >>> counties = cs.datasets.nc_sids(geometry=True)
    >>> columns = {"exposure": "births74", "id": "county"}
    >>> fit = cs.Model("deaths74 ~ 1", counties, **columns).fit(random_seed=1)
    >>> mapped = cs.Model("deaths74 ~ 1", counties, spatial=True, **columns).fit(draws=200)
    >>> years = pd.wide_to_long(counties, ["deaths", "births"], "county", "year").reset_index()
    >>> yearly = cs.Model("deaths ~ 1", years, exposure="births", id="county", time="year")
    >>> yearly = yearly.fit(draws=200, random_seed=1)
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

        Its posterior starts with :attr:`Model.var_names` and each unit's ``rate``. Its log
        likelihood has that rate integrated out, and its log prior has the hyperpriors. Past 50
        million draws times units it holds no units: see :meth:`unit_draws`.
        """
        return compat.container(inference_data.all_groups(self.result))

    def unit_draws(self, units: Sequence[Any] | None = None) -> Iterator[Any]:
        """Yield draws of ``lam`` and ``rate`` in chunks, so that memory stays bounded.

        Each chunk is an xarray data set of at most 4 million draws times units, whose chains and
        draws match ``hyper``.

        Parameters
        ----------
        units
            Their ids. By default, all.

        Examples
        --------
        >>> [chunk["rate"].shape for chunk in fit.unit_draws(["Anson", "Wake"])]
        [(4, 1000, 2)]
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

    @takes(TableOptions, TableKeywords)
    def table(self, **options: Unpack[TableKeywords]) -> pd.DataFrame:
        """One row for each row of the input, in its order.

        With ``fdr`` it is the table that the command writes. It then has ``q_value``, ``hotspot``
        and ``grade``; on a map, ``cluster``; and over time, ``change``, ``alert`` and ``forecast``.

        Parameters
        ----------
        **options
            The fields of ``TableOptions``.

        Examples
        --------
        >>> rates = fit.table(per=1000, fdr=0.05)
        >>> rates.loc[rates["rate"].idxmax(), "county"]
        'Anson'
        """
        return self._shown(full_table(self.result, TableOptions(**options)))

    def _shown(self, table: pd.DataFrame) -> pd.DataFrame:
        return hide(table, self.result.counts.mask_below)

    @takes(TableOptions, TableKeywords)
    def score(self, data: Any, **options: Unpack[TableKeywords]) -> pd.DataFrame:
        """The table for new units, against this fit's population and baseline, with no refit.

        Parameters
        ----------
        data
            A frame or a file with the columns that the fit used. It is read as the fit's was.
        **options
            The table's, as in :meth:`table`.

        Examples
        --------
        >>> new = fit.score({"county": ["New"], "deaths74": [9], "births74": [1500]}, per=1000)
        """
        chosen = TableOptions(**options)
        return self._shown(score_table(self.result, load_like(self.result.counts, data), chosen))

    def predict(
        self, data: Any, *, per: float = 1.0, ci_prob: float = 0.95, draws: bool = False
    ) -> Any:
        """Each row's rate and count, as medians with intervals. The rows need no counts.

        A ``known`` unit, whose id was fitted, keeps its own rate, at the row's covariates. Any
        other draws a rate from the population, so its interval is wider. Over time, a known unit
        in a new period follows its own course.

        Parameters
        ----------
        data
            A frame or a file with the exposures, covariates and ids that the fit used.
        per
            Rates are per this much exposure.
        ci_prob
            The probability of each interval.
        draws
            Give instead an xarray data set with draws of ``rate`` and of the count ``y``.

        Examples
        --------
        >>> rows = {"county": ["Anson", "Newtown"], "births74": [1875, 1875]}
        >>> fit.predict(rows)["known"].tolist()
        [True, False]
        """
        prediction = Prediction(self.result, data)
        return prediction.draws(per) if draws else prediction.table(per, ci_prob)

    @takes(TableOptions, TableKeywords, fdr=0.05)
    def units(self, **options: Unpack[TableKeywords]) -> pd.DataFrame:
        """A row for each unit over all its periods, with the columns of :meth:`table`.

        Its ``hotspot`` compares its total with the total of its periods' baselines. It also has its
        ``change``, its fitted ``periods``, how many were ``hotspot_periods`` and had ``alerts``,
        and its next ``forecast``. Without ``time``, this is the table.

        Parameters
        ----------
        **options
            The table's, as in :meth:`table`.

        Examples
        --------
        >>> len(yearly.units(per=1000))
        100
        """
        return self._shown(unit_table(self.result, TableOptions(**options)))

    @takes(TableOptions, RateKeywords)
    def rollup(
        self,
        column: str,
        *,
        by_period: bool = False,
        against: Any = None,
        data: Any = None,
        **options: Unpack[RateKeywords],
    ) -> pd.DataFrame:
        """A row for each value of a column, such as a region, from the joint draws of its rows.

        Each has a rate, a ``relative_risk`` against all rows together, and its ``gap`` and
        ``gap_ratio`` to the lowest, all with intervals. Unless the model has the column as a group,
        it is fitted once more with it, since shrinkage would otherwise hide the gaps.

        Parameters
        ----------
        column
            Any column of the data that has one value for each of the table's rows.
        by_period
            Over time, give a row for each value in each period.
        against
            The value that gaps are measured from, in place of the lowest.
        data
            A frame or a file with the ids and that column, if the fit's data lack it. A loaded fit
            has only its ids and groups.
        **options
            The table's, as in :meth:`table`.

        Examples
        --------
        >>> sizes = counties.assign(large=counties["births74"] > 3000)
        >>> len(mapped.rollup("large", data=sizes, per=1000))
        2
        """
        chosen = TableOptions(**options)
        levels = levels_of(self.result.counts, column, data)
        return rollup_of(self.result, levels, by_period, chosen, against).table

    # Decisions

    @takes(TableOptions, ListKeywords)
    def hotspots(
        self, fdr: float = 0.05, threshold: float = 1.0, **options: Unpack[ListKeywords]
    ) -> pd.DataFrame:
        """The rows of :meth:`table` that are flagged.

        Each has a ``grade``: an outlier, clearly above, or probably above. A flag is against the
        row's ``baseline_count``, which over time is that of a typical unit in the same period. A
        unit can then be listed once for each period: :meth:`units` lists it once.

        Parameters
        ----------
        fdr
            The list is the longest whose expected share of false flags is at most this.
        threshold
            A flag is true if the relative risk passes this.
        **options
            The table's, as in :meth:`table`.

        Examples
        --------
        >>> "Anson" in set(fit.hotspots(fdr=0.05)["county"])
        True
        """
        table = full_table(self.result, TableOptions(fdr=fdr, threshold=threshold, **options))
        return table[table["hotspot"]]

    @takes(TableOptions, TailKeywords)
    def outliers(
        self,
        fdr: float | None = 0.05,
        *,
        direction: str | None = None,
        **options: Unpack[TailKeywords],
    ) -> pd.DataFrame:
        """Units beyond the ordinary spread between units, high or low, under the IGEH prior.

        Returns rows of :meth:`table` with ``prob_outlier``, the probability of being in the prior's
        tail, and its ``q_value``. Beside effects, they stand out from their neighbours or group, by
        the ratio ``departure``.

        Parameters
        ----------
        fdr
            The list's false-discovery rate. With None, every row is returned.
        direction
            List only those on one side, ``"high"`` or ``"low"``.
        **options
            The table's, as in :meth:`table`.

        Examples
        --------
        >>> chances = fit.outliers(fdr=None)[["county", "prob_outlier"]]
        """
        chosen = TableOptions(fdr=fdr, direction=direction or "high", **options)
        return contrasts.outlier_table(self.result, chosen, one_sided=direction is not None)

    def ranks(
        self, top: int = 10, *, ci_prob: float = 0.95, by: str = "relative_risk"
    ) -> pd.DataFrame:
        """Each unit's median rank, where 1 is the highest, with its interval.

        Parameters
        ----------
        top
            ``prob_top`` is the chance of being among this many.
        ci_prob
            The probability of each interval.
        by
            ``"relative_risk"`` or ``"rate"``. With ``trials``, the first ranks by odds ratio.

        Examples
        --------
        >>> likely = fit.ranks(top=5).query("prob_top > 0.5")
        """
        return ranks.rank_table(self.result, top, ci_prob, by)

    def excess(self, *, ci_prob: float = 0.95) -> pd.DataFrame:
        """Events beyond those that each unit's baseline would give, with an interval.

        Parameters
        ----------
        ci_prob
            The probability of each interval.

        Examples
        --------
        >>> most = fit.excess().nlargest(3, "excess")
        """
        return contrasts.excess_table(self.result, ci_prob)

    def compare_units(self, a: Any, b: Any, *, ci_prob: float = 0.95) -> pd.Series:
        """The chance that one unit's rate is higher than another's, and their ratio and difference.

        Parameters
        ----------
        a, b
            Their ids.
        ci_prob
            The probability of each interval.

        Examples
        --------
        >>> bool(fit.compare_units("Anson", "Wake")["prob_higher"] > 0.99)
        True
        """
        return contrasts.compare_units(self.result, a, b, ci_prob)

    @takes(TableOptions, TableKeywords)
    def signals(
        self, *, min_eb05: float = 2.0, min_reports: float = 3, **options: Unpack[TableKeywords]
    ) -> pd.DataFrame:
        """The table for drug safety, ranked by ``eb05``.

        ``ebgm`` is the relative risk's posterior geometric mean, and ``eb05`` and ``eb95`` are its
        5% and 95% quantiles. Expected counts add the information component ``ic``, and those of
        :func:`expected_from_margins` add ``prr`` and ``ror``, each with a 95% interval.

        Parameters
        ----------
        min_eb05, min_reports
            A ``signal`` has an ``eb05`` above the first, and a count of at least the second.
        **options
            The table's, as in :meth:`table`.

        Examples
        --------
        >>> found = fit.signals(min_eb05=1.2).query("signal")
        """
        rule = SignalRule(min_eb05, min_reports)
        return self._shown(full_table(self.result, TableOptions(**options), rule))

    def effects(
        self, step: Mapping[str, float] | None = None, *, ci_prob: float = 0.95
    ) -> pd.DataFrame:
        """Each covariate's ``rate_ratio``, a median, with its interval and its ``comparison``.

        A category is compared with its first level. Only fully Bayesian priors give an interval.
        With ``trials``, the column is ``odds_ratio``.

        Parameters
        ----------
        step
            A number's ratio is per 1, or per its step here, as in ``{"income": 1000}``.
        ci_prob
            The probability of each interval.

        Examples
        --------
        >>> sized = cs.Model("deaths74 ~ births79", counties, **columns).fit(draws=200)
        >>> sized.effects({"births79": 1000})["comparison"].tolist()
        ['per 1,000']
        """
        return effect_table(self.result, step, ci_prob)

    def forecast(
        self,
        exposure: Any = None,
        observed: Any = None,
        *,
        period: Any = None,
        ahead: int = 1,
        total: bool | str = False,
        ci_prob: float = 0.95,
    ) -> pd.DataFrame:
        """Each unit's count in a new period, with a ``log_score`` if it was ``observed``.

        Without ``time``, each rate stays the same. With it, each follows its usual level and its
        recent counts, at its latest covariates, and ``forecast`` is the median of the count's mean.

        Parameters
        ----------
        exposure
            The new period's, by default each unit's latest: one number, an array with a value a
            unit, or a Series indexed by id. Over time it may be a frame or a file of future rows,
            with their ids, periods, exposures and covariates.
        observed
            That period's counts, given in the same way.
        period
            Over time, the period to forecast, by default the next.
        ahead
            Over time, how many periods to forecast, from that one on.
        total
            Over time, True sums the units. The name of a group sums them within its levels.
        ci_prob
            The probability of each interval.

        Examples
        --------
        >>> later = fit.forecast(counties["births79"], observed=counties["deaths79"])
        >>> len(yearly.forecast(ahead=3, total=True))
        3
        """
        return forecast.forecast_table(
            self.result, exposure, observed, period, ci_prob, ahead, total
        )

    # Space and time

    def clusters(
        self,
        threshold: float = 1.0,
        *,
        prob: float = 0.95,
        direction: str = "high",
        ci_prob: float = 0.95,
    ) -> pd.DataFrame:
        """Connected sets of units whose smooth relative risks pass a threshold, largest first.

        Each row has a cluster's own joint ``prob``, its counts and relative risks, and the ids of
        its ``units``.

        Parameters
        ----------
        threshold, direction
            The units' ``smooth_rr`` is above this, ``"high"``, or below it, ``"low"``.
        prob
            With this probability, every unit of every cluster passes.
        ci_prob
            The probability of each interval.

        Examples
        --------
        >>> members = mapped.clusters(prob=0.9).explode("units")
        """
        return clusters.cluster_table(self.result, threshold, prob, direction, ci_prob)

    def trends(self, *, shared: bool = False, ci_prob: float = 0.95) -> pd.DataFrame:
        """Each unit's ``change`` a period, in percent, with an interval.

        It is the ``shared_change`` of all units, compounded with the unit's ``own_change``.
        With ``trials``, these are changes in the odds.

        Parameters
        ----------
        shared
            Give instead a row a period, with the ``ratio`` of what all units share to an average
            period. ``usual_ratio`` is that without the period's shock.
        ci_prob
            The probability of each interval.

        Examples
        --------
        >>> len(yearly.trends()), len(yearly.trends(shared=True))
        (100, 2)
        """
        return (trends.shared_trend if shared else trends.trend_table)(self.result, ci_prob)

    @takes(TableOptions, TailKeywords)
    def alerts(
        self,
        fdr: float | None = 0.05,
        *,
        period: Any = None,
        direction: str | None = None,
        total: bool | str = False,
        **options: Unpack[TailKeywords],
    ) -> pd.DataFrame:
        """The fitted rows that leave their usual level: their unit's own course, in its season.

        Returns rows of :meth:`table` with the ``usual`` count, ``departure``, the rate over that
        level, ``prob_alert`` and its ``q_value``.

        Parameters
        ----------
        fdr
            The list's false-discovery rate. With None, every row is returned.
        direction
            List only those on one side, ``"high"`` or ``"low"``.
        period
            List only this period's.
        total
            True lists instead the periods whose total leaves its usual level, with a ``p_value``.
            The name of a group does so for each of its levels.
        **options
            The table's, as in :meth:`table`.

        Examples
        --------
        >>> latest = yearly.alerts(period=79, direction="high")
        """
        chosen = TableOptions(fdr=fdr, direction=direction or "high", **options)
        if total:
            return alerts.total_alerts(self.result, chosen, period, direction is not None, total)
        return alerts.alert_table(self.result, chosen, period, one_sided=direction is not None)

    def monitor(
        self,
        data: Any,
        fdr: float = 0.05,
        *,
        total: bool | str = False,
        ci_prob: float = 0.95,
        min_count: float = 0,
    ) -> pd.DataFrame:
        """Judge the periods that follow the fit's, each only on those before it, with no refit.

        A row has its ``usual`` count, and an ``alert`` if it passes its ``limit``. ``shared_alert``
        names its region, or is ``"all"``, where that total has risen. It also has the ``forecast``
        that the period before would have given, and that forecast's ``log_score``.

        Parameters
        ----------
        data
            A frame or a file, read as the fit's was. Give all the periods since the fit, so that
            the usual level and the forecasts can follow them.
        fdr
            The false-discovery rate of each period. With no outbreak, it is the most chance of any
            alert in a period, for a unit or a total.
        total
            True gives instead a row for each period's total. The name of a group gives a row for
            each of its levels in each period.
        ci_prob
            The probability of each forecast's interval.
        min_count
            An alert's least count.

        Examples
        --------
        >>> new = {"county": ["Wake"], "year": [84], "deaths": [500], "births": [21000]}
        >>> yearly.monitor(new)["alert"].tolist()
        [True]
        """
        new_rows = load_like(self.result.counts, data)
        monitoring = Monitoring.of(self.result, new_rows, fdr, ci_prob, min_count)
        return monitoring.totals(total) if total else monitoring.rows

    # Checks

    def diagnostics(self) -> pd.DataFrame:
        """ArviZ's R-hat and ESS for the hyperparameters and, under PyMC's samplers, some units.

        Examples
        --------
        >>> worst = fit.diagnostics()["r_hat"].max()
        """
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
        """ArviZ's pointwise leave-one-out result, with each unit's rate integrated out.

        Examples
        --------
        >>> score = fit.loo()
        """
        return loo.loo(self.result)

    def replicate(self, draws: int = 1000, exposure: Any = None) -> Array:
        """Counts shaped (draw, fitted unit), each from a rate redrawn from the population.

        Parameters
        ----------
        draws
            How many replicates.
        exposure
            Other exposures, given as to :meth:`forecast`.

        Examples
        --------
        >>> fit.replicate(50).shape
        (50, 100)
        """
        return replicate(self.result, draws, exposure)

    def check(self, draws: int | None = None) -> PredictiveCheck:
        """Compare the data with :meth:`replicate`: zeros, maxima, a rootogram and the PIT.

        Parameters
        ----------
        draws
            How many replicates. By default 1,000, or fewer for very many units.

        Examples
        --------
        >>> fit.check().passed
        True
        """
        return check(self.result, draws)

    def predictive(
        self, draws: int | None = None, *, prior_draws: int = 500, cap: float | None = None
    ) -> Any:
        """ArviZ's container with prior and posterior predictive counts ``y``, for its own plots.

        Each rate is redrawn from the population, to match the integrated log likelihood, so
        LOO-PIT is uniform if the model is right.

        Parameters
        ----------
        draws, prior_draws
            How many of each. By default the posterior is thinned only to fit in memory.
        cap
            A heavy tail gives counts that no plot can hold, so they stop here: by default at twice
            the largest observed count plus 10, which leaves every PIT as it is. ``np.inf`` keeps
            them.

        Examples
        --------
        >>> fit.predictive(draws=400)["posterior_predictive"]["y"].shape
        (4, 100, 100)
        """
        return compat.container(predictive_groups(self.result, draws, prior_draws, cap))

    # Showing and keeping

    def summary(self) -> str:
        """A few lines: the data, the parameters, the baseline, the verdict and any warnings.

        Examples
        --------
        >>> fit.summary().splitlines()[0]
        'Fit of deaths74 per births74 in 100 units, under the IGEH prior.'
        """
        return "\n".join([describe_fit(self.result), *warning_lines(self.result)])

    __repr__ = summary

    def _repr_html_(self) -> str:
        return as_html(self.summary())

    @takes(TableOptions, TableKeywords, fdr=0.05)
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
        min_eb05: float = 2.0,
        min_reports: float = 3,
        monitor: Any = None,
        rollup: str | None = None,
        **options: Unpack[TableKeywords],
    ) -> None:
        """Write one HTML file that works offline: the finding, plots, table, checks and method.

        Parameters
        ----------
        path
            The file to write.
        title
            The page's heading.
        nouns
            The word for a unit, such as ``"county"`` or ``"person,people"``, or a dict with any of
            ``unit``, ``count`` and ``exposure``. By default they follow the columns' names.
        places, on, xy
            Add a map, as in :func:`plots.map`.
        mask_below
            Hide counts under this, as in :func:`masked_table`.
        step
            As in :meth:`effects`, with a round step by default.
        signals
            Lead with :meth:`signals`.
        min_eb05, min_reports
            A ``signal`` has an ``eb05`` above the first, and a count of at least the second.
        monitor
            New rows, as in :meth:`monitor`. The page then opens on the last of their periods.
        rollup
            A column whose groups get a section, as in :meth:`rollup`.
        **options
            The table's, as in :meth:`table`.

        Examples
        --------
        >>> fit.report("report.html", per=1000, nouns={"count": "deaths", "exposure": "births"})
        """
        from countshrink.report import Contents, write

        contents = Contents(
            title=title,
            nouns=nouns,
            places=places,
            on=on,
            xy=xy,
            mask_below=mask_below,
            step=step,
            rule=SignalRule(min_eb05, min_reports) if signals else None,
            new_rows=None if monitor is None else load_like(self.result.counts, monitor),
            rollup=rollup,
        )
        write(self.result, path, TableOptions(**options), contents)

    def save(self, path: str | PathLike[str], *, compact: bool = False) -> None:
        """Write the fit, with its data, settings and seed, as NetCDF that ArviZ can read.

        Parameters
        ----------
        path
            The file to write.
        compact
            Leave out the units' draws, and any group that you added to ``idata``. The file loads
            with the same table, and draws the units again when they are needed.

        Examples
        --------
        >>> fit.save("fit.nc", compact=True)
        """
        from countshrink.io.saved.writing import save

        save(self.result, None if compact else compat.groups_of(self.idata), path)
