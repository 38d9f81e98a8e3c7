"""One fit for each group of rows."""

from __future__ import annotations

import inspect
import warnings
import zlib
from collections.abc import Iterable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple, Unpack

import numpy as np
import pandas as pd

from countshrink.arguments import whole
from countshrink.custom_samplers.interface import Settings
from countshrink.custom_samplers.numerics.threads import available_cores, workers
from countshrink.custom_samplers.progress import progress_bar
from countshrink.decisions.masking import hide
from countshrink.decisions.options import TableKeywords
from countshrink.errors import CountshrinkWarning, InputError, keep, keeping_warnings
from countshrink.fit import Fit
from countshrink.input import Counts, prepare
from countshrink.input.formula import parse_formula
from countshrink.input.masking import mask_together
from countshrink.input.meaning import meaning_among
from countshrink.input.messages import WARNINGS, warn
from countshrink.input.names import as_list, find
from countshrink.input.recipe import NothingToFit
from countshrink.input.source import Source
from countshrink.input.table import Rows
from countshrink.input.validate import with_column
from countshrink.model import Model, fit_silently
from countshrink.sampling import advice, checked_settings, fit_again

_FOR_MODEL = {*inspect.signature(prepare).parameters, "prior", "hyperpriors"}


class _Empty(NamedTuple):
    """A group with no row to fit, and the places of its rows in the input."""

    key: Any
    places: np.ndarray
    rows: Rows
    reason: str

    def table(self, like: pd.DataFrame) -> pd.DataFrame:
        """Its rows in the columns of another group's table, with no estimates."""
        own, width = self.rows, self.rows.ids.shape[1]
        count = np.where(own.lower == own.upper, own.lower, np.nan)
        given = {"count": count, "exposure": own.exposure, "note": own.notes}
        blanks = {"b": False, "f": np.nan}
        results = {k: given.get(k, blanks.get(v.kind, "")) for k, v in like.dtypes[width:].items()}
        return own.ids.set_axis(like.columns[:width], axis=1).assign(**results)


class GroupFits(dict[Any, Fit[Model]]):
    """Fits by group. Each group has its own population, baseline and false-discovery list.

    A group with no row to fit has no fit, and its rows stay in the table with their notes.
    """

    def __init__(
        self,
        fits: dict[Any, Fit[Model]],
        by: list[str],
        rows: list[np.ndarray],
        empty: Sequence[_Empty] = (),
    ) -> None:
        super().__init__(fits)
        self._by, self._rows, self._empty = by, rows, empty

    def _stack(self, method: str, options: Mapping[str, Any]) -> pd.DataFrame:
        parts: list[tuple[Any, np.ndarray, pd.DataFrame, Counts | Rows]] = [
            (key, rows, getattr(fit, method)(**options), fit.result.counts)
            for (key, fit), rows in zip(self.items(), self._rows, strict=True)
        ]
        if method != "hotspots":
            like = parts[0][2]
            below = next(iter(self.values())).result.counts.mask_below
            parts += [(e.key, e.places, hide(e.table(like), below), e.rows) for e in self._empty]
        tables = []
        for key, rows, table, counts in parts:
            values = key if len(self._by) > 1 else (key,)
            for name, value in reversed(list(zip(self._by, values, strict=True))):
                if name not in counts.ids:
                    table.insert(0, f"{name}_id" if name in table else name, value)
            # Summed repeats and dropped totals leave fewer rows than came in.
            whole_group = len(counts.ids) == len(rows)
            tables.append(
                table.set_axis(rows[table.index] if whole_group else rows[:1].repeat(len(table)))
            )
        return pd.concat(tables).sort_index(kind="stable").reset_index(drop=True)

    def masked(self, below: int) -> GroupFits:
        """The groups fitted again, with each count under ``below`` as a range."""
        tables = [fit.result.counts for fit in self.values()]
        if whole("mask_below", below, 1) <= tables[0].mask_below:
            return self
        masked, fits = mask_together(tables, _labels(self, self._by), below), {}
        for (key, fit), counts in zip(self.items(), masked, strict=True):
            result = fit_again(fit.result, counts)
            fits[key] = Fit(_with_counts(fit.model, counts), result)
        return GroupFits(fits, self._by, self._rows, self._empty)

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


def _labels(keys: Iterable[Any], by: list[str]) -> pd.DataFrame:
    """A row for each group."""
    return pd.DataFrame([key if len(by) > 1 else (key,) for key in keys], columns=by)


def _with_counts(model: Model, counts: Counts) -> Model:
    return Model.from_counts(counts, prior=model.prior, hyperpriors=model.hyperpriors)


def _warn_by_group(messages: Mapping[Any, Sequence[str]], given: Iterable[str] = ()) -> None:
    """What all the groups share is said once, and what was already ``given`` not at all."""
    shared = set.intersection(*map(set, messages.values())) if len(messages) > 1 else set()
    said = set(given)
    for key, own in messages.items():
        for message in (message for message in own if message not in said):
            warn(message if message in shared else f"In group {key}: {message}")
        said |= shared


def _fit(model: Model, settings: Settings, cores: int, options: dict[str, Any]) -> Fit:
    fit = fit_silently(model, settings, cores=cores, options=options)
    fit.table()  # Most of the remaining work, done while in parallel.
    return fit


def _whole_table(formula: str, data: Any, by: list[str], options: dict[str, Any]) -> pd.DataFrame:
    """Read, join and narrow the table. This takes out of ``options`` those that it has applied."""
    ids = [*by, *as_list(options.get("id")), *as_list(options.get("strata"))]
    sizes = {
        k: options[k] for k in ("exposure", "expected", "offset") if options.get(k) is not None
    }
    reading = {k: options.pop(k) for k in ("separator", "encoding", "sheet") if k in options}
    source = Source(
        parse_formula(formula).count,
        meaning_among(options),
        ids=[*ids[len(by) :], *by, *as_list(options.get("time"))],
        text=ids,
        measures=[name for name in sizes.values() if isinstance(name, str)],
        where=options.pop("where", None),
        join=options.pop("join", None),
        reading=reading | {"decimal": options.get("decimal")},
        stratified=bool(as_list(options.get("strata"))),
    )
    frame, style = source.read(data)
    for role, values in sizes.items():  # An array beside the data is split with them.
        if not isinstance(values, str):
            name = str(getattr(values, "name", None) or role)
            frame, (options[role],) = with_column(frame, name, values)
    return source.select(frame, style)[0]


def _models(
    formula: str, frame: pd.DataFrame, rows: Mapping[Any, np.ndarray], options: dict[str, Any]
) -> tuple[dict[Any, Model], list[_Empty]]:
    """Each group's model, whose counts keep its warnings, and the groups with nothing to fit."""
    models, empty = {}, []
    for key, places in rows.items():
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", CountshrinkWarning)
                models[key] = Model(formula, frame.iloc[places], **options)
        except NothingToFit as error:
            empty.append(_Empty(key, places, error.rows, str(error)))
        except InputError as error:
            raise InputError(f"In group {key}: {error}") from None
    if not models:
        raise InputError(f"No group can be fitted. In group {empty[-1].key}: {empty[-1].reason}")
    return models, empty


def fit_groups(
    formula: str, data: Any, *, by: str | Sequence[str], client: Any = None, **options: Any
) -> GroupFits:
    """Fit each group of rows on its own, in parallel, or on a Dask ``client``.

    ``options`` are those of :class:`Model` and :meth:`Model.fit`. A group's result depends on the
    seed and on its own name and rows, and not on the other groups or the workers.
    """
    for_model = {name: options.pop(name) for name in list(options) if name in _FOR_MODEL}
    by = [by] if isinstance(by, str) else list(by)
    with keeping_warnings() as given:
        frame = _whole_table(formula, data, by, for_model)
    frame.attrs[WARNINGS], below = given, for_model.pop("mask_below", None)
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
    rows = dict(frame.groupby(by if len(by) > 1 else by[0], sort=False, observed=True).indices)
    found, empty = _models(formula, frame, rows, for_model)
    for one in empty:
        del rows[one.key]
    models, settings = list(found.values()), []
    if below is not None:
        masked = mask_together([model.counts for model in models], _labels(rows, by), below)
        models = list(map(_with_counts, models, masked))
    keep(given)
    _warn_by_group({key: m.counts.warnings for key, m in zip(rows, models, strict=True)}, given)
    for one in empty:
        warn(f"In group {one.key}, which is kept in the table with notes: {one.reason}")
    for key, model in zip(rows, models, strict=True):
        name = zlib.crc32(" / ".join(map(str, key if len(by) > 1 else [key])).encode())
        rng = np.random.default_rng([whole("random_seed", seed, 0), name])
        own_model = model.hierarchy, model.counts.observations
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
    # The outer limit on BLAS lasts until every fit has ended.
    with workers(1), ThreadPoolExecutor(threads) as pool, progress_bar(shown) as progress:
        if client is not None:
            results = (future.result() for future in client.map(_fit, *work, pure=False))
        else:
            results = (fit for fit in (pool.map if threads > 1 else map)(_fit, *work))
        for fit in results:
            fits.append(fit)
            progress("Fitting groups", len(fits) / len(models))
    _warn_by_group({key: advice(fit.result) for key, fit in zip(rows, fits, strict=True)})
    return GroupFits(dict(zip(rows, fits, strict=True)), by, list(rows.values()), empty)
