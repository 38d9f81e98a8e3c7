"""A fitted model, and everything that can be asked of it."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import cached_property, partial
from os import PathLike
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from countshrink import _compat, describe, inference_data, memory
from countshrink.baseline import Baseline, find_baseline
from countshrink.checks import convergence, loo, predictive
from countshrink.custom_samplers.collapsed import Chains
from countshrink.custom_samplers.conditional import Summary
from countshrink.decisions import contrasts, forecast, ranks
from countshrink.errors import InputError
from countshrink.estimators import posterior_type
from countshrink.input import prepare_like
from countshrink.input.messages import listing
from countshrink.models.observations import Array, Observations
from countshrink.sampling import Settings
from countshrink.table import TableOptions, build_table, spread

if TYPE_CHECKING:
    from countshrink.model import Model


class Fit:
    """The result of :meth:`Model.fit` or :func:`load`.

    ``model`` is what was fitted. ``settings`` has the sampler, draws, chains and seed. ``hyper``
    has NumPy draws of the hyperparameters and ``coef``, shaped (chain, draw, ...).
    """

    def __init__(
        self,
        model: Model,
        settings: Settings,
        chains: Chains,
        *,
        cores: int | None = None,
        seconds: float = 0.0,
        groups: dict[str, Any] | None = None,
    ) -> None:
        self.model, self.settings, self.hyper = model, settings, chains.hyper
        self._chains, self._seconds, self._groups = chains, seconds, groups or {}
        self._posterior = posterior_type(model.prior)(
            model.hierarchy, chains.hyper, model.counts.observations, cores
        )
        self._summaries: dict[Any, Summary] = {}

    @classmethod
    def _from_groups(
        cls, model: Model, settings: Settings, groups: dict[str, Any], **options: Any
    ) -> Fit:
        posterior, stats = groups["posterior"], groups.get("sample_stats", {})
        hyper = {k: v.values for k, v in posterior.data_vars.items() if "unit" not in v.dims}
        hyper.setdefault("coef", np.zeros((settings.chains, settings.draws, 0)))
        order = [*(name for name in model.hierarchy.names if name in hyper), *hyper]
        chains = Chains(
            {name: hyper[name] for name in order},
            {name: stats[name].values for name in stats},
            options.pop("problems", []),
        )
        return cls(model, settings, chains, groups=groups, **options)

    # The draws

    @property
    def sampler(self) -> str:
        """The sampler that was used."""
        return self.settings.sampler

    def _posterior_group(self) -> Any:
        if "posterior" not in self._groups:
            self._groups["posterior"] = inference_data.posterior_group(self)
        return self._groups["posterior"]

    @cached_property
    def idata(self) -> Any:
        """ArviZ's own container, made on first use.

        Its log likelihood has each unit's rate integrated out. Past 50 million draws times units
        it holds only the hyperparameters: see :meth:`unit_draws`.
        """
        self._posterior_group()
        inference_data.add_other_groups(self, self._groups)
        return _compat.container(self._groups)

    def _locate(self, units: Sequence[Any]) -> np.ndarray:
        """Where these ids are among the fitted units."""
        index = pd.Index(self.model.counts.units).astype(str)
        labels = [" / ".join(map(str, u)) if isinstance(u, tuple) else str(u) for u in units]
        places = index.get_indexer(labels)
        if (places < 0).any():
            unknown = [label for label, place in zip(labels, places, strict=True) if place < 0]
            raise InputError(
                f"No fitted unit has the id {listing(unknown)}. Ids look like {index[0]}."
            )
        return places

    def _chunks(self, units: int) -> list[slice]:
        size = max(memory.CHUNK // self._posterior.size, 1)
        return [slice(start, min(start + size, units)) for start in range(0, units, size)]

    def unit_draws(self, units: Sequence[Any] | None = None) -> Iterator[Any]:
        """Yield draws of ``lam`` and ``rate`` for these ids, or for all units, in chunks.

        Each chunk is an xarray data set of at most 8 million draws times units, whose chains and
        draws match ``hyper``. Memory stays bounded for any number of units.
        """
        posterior, every = self._posterior, slice(None)
        units = [units] if isinstance(units, str) else units
        places = np.arange(len(posterior.data)) if units is None else self._locate(units)
        kept = self._posterior_group() if inference_data.keeps_units(self) else None
        for span in self._chunks(len(places)):
            some, shape = places[span], (*posterior.shape, -1)
            data = posterior.data[some]
            if kept is None:
                stream = self.settings.stream(2, int(some[0]))
                lam = posterior.draw(data, every, stream)["lam"].reshape(shape)
            else:
                lam = kept["lam"].values[..., some]
            rate = lam * posterior.factor(data, every).reshape(shape)
            yield inference_data.dataset(self, {"lam": lam, "rate": rate}, some)

    # The table

    @cached_property
    def _baseline(self) -> Baseline:
        return find_baseline(self._posterior, self.settings.baseline, self.model.counts.expected)

    @property
    def baseline_rates(self) -> Array:
        """The rate that each row's ``relative_risk`` is relative to."""
        return spread(self.model.counts, self._baseline.rates(self._posterior.data.X))

    @property
    def baseline_text(self) -> str:
        """The baseline, in words."""
        return self._baseline.text

    def _summarise_new(
        self, data: Observations, probs: tuple[float, ...], threshold: float
    ) -> Summary:
        what = f"{len(probs)} quantiles of {len(data):,} units"
        memory.require(4 * len(data) * (len(probs) + 5), what, "Use equal-tailed intervals.")
        return self._posterior.summarise(data, self._baseline.times(threshold), np.array(probs))

    def _summarise(self, probs: tuple[float, ...], threshold: float) -> Summary:
        if (probs, threshold) not in self._summaries:
            summary = self._summarise_new(self._posterior.data, probs, threshold)
            self._summaries = dict(list(self._summaries.items())[-2:]) | {
                (probs, threshold): summary
            }
        return self._summaries[probs, threshold]

    def table(self, **options: Any) -> pd.DataFrame:
        """One row for each row of the input, in its order.

        Parameters
        ----------
        ci_prob, interval
            The interval's probability (0.95), and ``"eti"`` for equal tails or ``"hdi"``.
        threshold
            ``prob_exceed`` is the probability that the relative risk passes this (1).
        per
            Give rates per this much exposure, such as 100,000. No flag changes.
        fdr, direction, min_prob, min_count
            With ``fdr``, add ``q_value`` and ``hotspot``. See :meth:`hotspots`.
        """
        chosen = TableOptions(**options)
        return build_table(self.model.counts, self._baseline, self._summarise, chosen)

    def score(self, data: Any, **options: Any) -> pd.DataFrame:
        """The table for new units, against this fit's population and baseline, with no refit."""
        chosen, counts = TableOptions(**options), prepare_like(self.model.counts, data)
        if not counts.fitted.any():
            raise InputError(f"No new row has both a {counts.count_name} and an exposure to score.")
        summarise = partial(self._summarise_new, counts.observations)
        return build_table(counts, self._baseline, summarise, chosen)

    # Decisions

    def hotspots(self, fdr: float = 0.05, threshold: float = 1.0, **options: Any) -> pd.DataFrame:
        """The longest list of units whose expected share of false flags is at most ``fdr``.

        A flag is true if the relative risk is above ``threshold``, or below it with
        ``direction="low"``. A unit also needs a probability of ``min_prob`` (0.5, so that sure
        units cannot carry unlikely ones in) and a count of ``min_count``. Returns those rows of
        :meth:`table`, whose other options apply.
        """
        table = self.table(fdr=fdr, threshold=threshold, **options)
        return table[table["hotspot"]]

    def outliers(self, fdr: float | None = 0.05, **options: Any) -> pd.DataFrame:
        """Units beyond the ordinary spread between units, high or low, under the IGEH prior.

        Returns rows of :meth:`table` with ``prob_outlier``, the probability of being in the
        prior's tail, and its ``q_value``. With ``fdr=None``, returns every row. Only units with
        a count of ``min_count`` are listed, and with ``direction``, only those on that side.
        """
        return contrasts.outlier_table(self, fdr, options)

    def ranks(
        self, top: int = 10, *, ci_prob: float = 0.95, by: str = "relative_risk"
    ) -> pd.DataFrame:
        """Each unit's median rank (1 is highest), its interval, and its chance of the ``top``."""
        return ranks.rank_table(self, top, ci_prob, by)

    def excess(self, *, ci_prob: float = 0.95) -> pd.DataFrame:
        """Events beyond those that each unit's baseline would give, with an interval."""
        return contrasts.excess_table(self, ci_prob)

    def compare_units(self, a: Any, b: Any, *, ci_prob: float = 0.95) -> pd.Series:
        """The chance that ``a``'s rate is higher than ``b``'s, and their ratio and difference."""
        return contrasts.compare_units(self, a, b, ci_prob)

    def signals(self, **options: Any) -> pd.DataFrame:
        """The table for drug safety, ranked by ``eb05``.

        ``ebgm`` is the relative risk's posterior geometric mean, and ``eb05`` and ``eb95`` are its
        5% and 95% quantiles.
        """
        table = contrasts.with_signals(self, options)
        return table.sort_values("eb05", ascending=False, kind="stable")

    def forecast(
        self, exposure: Any, observed: Any = None, *, ci_prob: float = 0.95
    ) -> pd.DataFrame:
        """Each unit's count in a new period with this exposure, if its rate stays the same.

        Give one number, an array in row order, or a Series indexed by id. With the ``observed``
        counts of that period, each forecast also gets its ``log_score``.
        """
        return forecast.forecast_table(self, exposure, observed, ci_prob)

    # Checks

    @cached_property
    def _diagnostics(self) -> pd.DataFrame:
        return convergence.diagnostics(self)

    def diagnostics(self) -> pd.DataFrame:
        """ArviZ's R-hat and ESS for the hyperparameters and, under Gibbs or NUTS, some units."""
        return self._diagnostics.copy()

    @property
    def converged(self) -> bool:
        """Whether R-hat is at most 1.01 and bulk ESS at least 400, with no other fault."""
        return convergence.verdict(self)[0]

    @property
    def verdict(self) -> str:
        """One line on convergence, which says what to do if it is poor."""
        return convergence.verdict(self)[1]

    def loo(self) -> Any:
        """ArviZ's pointwise leave-one-out result, with each unit's rate integrated out."""
        return loo.loo(self)

    def replicate(self, draws: int = 1000, exposure: Any = None) -> Array:
        """Counts shaped (draw, fitted unit), each from a rate redrawn from the population."""
        return predictive.replicate(self, draws, exposure)

    def check(self, draws: int | None = None) -> predictive.PredictiveCheck:
        """Compare the data with :meth:`replicate`: zeros, maxima, a rootogram and the PIT."""
        return predictive.check(self, draws)

    # Showing and keeping

    def summary(self) -> str:
        """A few lines: the data, the hyperparameters, the baseline and the verdict."""
        return describe.describe_fit(self)

    __repr__ = summary

    def _repr_html_(self) -> str:
        return describe.as_html(self.summary())

    def report(self, path: str | PathLike[str], **options: Any) -> None:
        """Write one HTML file that works offline: the finding, plots, table, checks and method.

        ``places``, ``on`` and ``xy`` add a map, as in :func:`plots.map`. ``mask_below`` hides
        small counts, as in :func:`masked_table`. ``title`` heads the page, and ``signals=True``
        adds the columns of :meth:`signals`. The other ``options`` are those of :meth:`table`.
        """
        from countshrink.report import write

        write(self, path, **options)

    def save(self, path: str | PathLike[str]) -> None:
        """Write the fit, with its data, settings and seed, as NetCDF that ArviZ can read."""
        from countshrink.storage import save

        save(self, path)
