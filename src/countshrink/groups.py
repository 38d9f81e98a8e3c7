"""One fit for each group of rows."""

from __future__ import annotations

import inspect
import warnings
import zlib
from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, Unpack

import numpy as np
import pandas as pd

from countshrink.arguments import whole
from countshrink.custom_samplers.interface import Settings
from countshrink.custom_samplers.numerics.threads import available_cores, workers
from countshrink.custom_samplers.progress import progress_bar
from countshrink.decisions.options import TableKeywords
from countshrink.errors import CountshrinkWarning, InputError
from countshrink.fit import Fit
from countshrink.input import prepare
from countshrink.input.align import aligned
from countshrink.input.names import as_list, find
from countshrink.input.read import as_frame
from countshrink.model import Model, fit_silently
from countshrink.sampling import advice, checked_settings

_FOR_MODEL = {*inspect.signature(prepare).parameters, "prior", "hyperpriors"}


class GroupFits(dict[Any, Fit[Model]]):
    """Fits by group. Each group has its own population, baseline and false-discovery list."""

    def __init__(self, fits: dict[Any, Fit[Model]], by: list[str], rows: list[np.ndarray]) -> None:
        super().__init__(fits)
        self._by, self._rows = by, rows

    def _stack(self, method: str, options: Mapping[str, Any]) -> pd.DataFrame:
        tables = []
        for (key, fit), rows in zip(self.items(), self._rows, strict=True):
            table = getattr(fit, method)(**options)
            values = key if len(self._by) > 1 else (key,)
            for name, value in reversed(list(zip(self._by, values, strict=True))):
                if name not in fit.model.counts.ids:
                    table.insert(0, f"{name}_id" if name in table else name, value)
            # Summed repeats and dropped totals leave fewer rows than came in.
            whole_group = len(fit.model.counts) == len(rows)
            tables.append(
                table.set_axis(rows[table.index] if whole_group else rows[:1].repeat(len(table)))
            )
        return pd.concat(tables).sort_index(kind="stable").reset_index(drop=True)

    def table(self, **options: Unpack[TableKeywords]) -> pd.DataFrame:
        """Every group's :meth:`Fit.table`, in the order of the input."""
        return self._stack("table", options)

    def hotspots(self, fdr: float = 0.05, threshold: float = 1.0, **options: Any) -> pd.DataFrame:
        """Every group's :meth:`Fit.hotspots`."""
        return self._stack("hotspots", {"fdr": fdr, "threshold": threshold, **options})

    def signals(
        self, *, min_eb05: float = 2.0, min_reports: float = 3, **options: Unpack[TableKeywords]
    ) -> pd.DataFrame:
        """Every group's :meth:`Fit.signals`, ranked together."""
        table = self._stack(
            "signals", {"min_eb05": min_eb05, "min_reports": min_reports, **options}
        )
        return table.sort_values("eb05", ascending=False, kind="stable")


def _fit(model: Model, settings: Settings, cores: int, options: dict[str, Any]) -> Fit:
    fit = fit_silently(model, settings, cores=cores, options=options)
    fit.table()  # Most of the remaining work, done while in parallel.
    return fit


def fit_groups(
    formula: str, data: Any, *, by: str | Sequence[str], client: Any = None, **options: Any
) -> GroupFits:
    """Fit each group of rows on its own, in parallel, or on a Dask ``client``.

    ``options`` are those of :class:`Model` and :meth:`Model.fit`. A group's result depends on the
    seed and on its own name and rows, and not on the other groups or the workers.
    """
    for_model = {name: options.pop(name) for name in list(options) if name in _FOR_MODEL}
    reading = {k: for_model.pop(k) for k in ("separator", "encoding", "sheet") if k in for_model}
    by, ids = [by] if isinstance(by, str) else list(by), for_model.get("id") or []
    labels = [*by, *as_list(ids), *as_list(for_model.get("strata"))]
    shared = {name: for_model.get(name) for name in ("decimal", "truncated")}
    frame, _ = as_frame(data, text=labels, **shared, **reading)
    by = [find(frame.columns, name) for name in by]
    if (blank := frame[by].isna().any(axis=1)).any():
        raise InputError(
            f"{blank.sum():,} rows have no {' or '.join(by)}, the first being row "
            f"{blank.to_numpy().argmax() + 1}. Give each a group, or remove them."
        )
    seed, cores = options.pop("random_seed", None), options.pop("cores", None)
    seed = np.random.default_rng(seed).integers(2**62) if seed is None else seed
    cores = available_cores() if cores is None else whole("cores", cores, 1)
    defaults = inspect.signature(Model.fit).parameters
    names = ("sampler", "draws", "tune", "chains", "baseline", "progressbar")
    sampler, draws, tune, chains, baseline, shown = (
        options.pop(k, defaults[k].default) for k in names
    )
    rows = frame.groupby(by if len(by) > 1 else by[0], sort=False, observed=True).indices
    # An array given beside the data has a value for every row, and is split with them.
    beside = {
        name: aligned(value, frame.index, name)
        for name in ("exposure", "expected", "offset")
        if not isinstance(value := for_model.get(name), str | None)
    }
    models, settings = [], []
    for key, places in rows.items():
        try:
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always", CountshrinkWarning)
                own = {name: values.iloc[places] for name, values in beside.items()}
                models.append(Model(formula, frame.iloc[places], **for_model | own))
        except InputError as error:
            raise InputError(f"In group {key}: {error}") from None
        for warning in caught:
            warnings.warn(f"In group {key}: {warning.message}", warning.category, stacklevel=2)
        name = zlib.crc32(" / ".join(map(str, key if len(by) > 1 else [key])).encode())
        rng = np.random.default_rng([whole("random_seed", seed, 0), name])
        own_model = models[-1].hierarchy, models[-1].counts.observations
        settings.append(checked_settings(*own_model, sampler, draws, tune, chains, rng, baseline))
    # PyMC's samplers run their own processes, and are not safe to start from several threads.
    threads = 1 if sampler in ("gibbs", "nuts") else min(cores, len(models))
    work = (
        models,
        settings,
        [1 if client else cores // threads] * len(models),
        [options] * len(models),
    )
    fits: list[Fit] = []
    # Each fit limits BLAS and then restores it. The outer limit makes that safe across threads.
    with workers(1), ThreadPoolExecutor(threads) as pool, progress_bar(shown) as progress:
        if client is not None:
            results = (future.result() for future in client.map(_fit, *work, pure=False))
        else:
            results = (fit for fit in (pool.map if threads > 1 else map)(_fit, *work))
        for fit in results:
            fits.append(fit)
            progress("Fitting groups", len(fits) / len(models))
    for key, fit in zip(rows, fits, strict=True):
        for message in advice(fit.result):
            warnings.warn(f"In group {key}: {message}", CountshrinkWarning, stacklevel=2)
    return GroupFits(dict(zip(rows, fits, strict=True)), by, list(rows.values()))
