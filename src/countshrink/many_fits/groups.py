"""One fit for each group of rows."""

from __future__ import annotations

import warnings
import zlib
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from countshrink.common.messages import warn
from countshrink.data.counting import NothingToFit
from countshrink.data.counts import Counts
from countshrink.data.formula import parse_formula
from countshrink.data.hidden.masking import mask_together
from countshrink.data.loading import load_table
from countshrink.data.prepare import counts_of
from countshrink.data.spec import DataKeywords, DataSpec
from countshrink.data.table import Table
from countshrink.errors import CountshrinkWarning, InputError, keeping_warnings, kept_warnings
from countshrink.fitting.sampling import Sampling, advice, checked_seed
from countshrink.many_fits.batches import fit_all
from countshrink.many_fits.group_fits import EmptyGroup, GroupFits, group_labels
from countshrink.model import Model
from countshrink.models.prior import Prior
from countshrink.models.registry import DEFAULT, get_prior
from countshrink.read.names import as_list, find


def _warn_by_group(messages: Mapping[Any, Sequence[str]], given: Iterable[str] = ()) -> None:
    """What all the groups share is said once, and what was already ``given`` not at all."""
    shared = set.intersection(*map(set, messages.values())) if len(messages) > 1 else set()
    said = set(given)
    for key, own in messages.items():
        for message in (message for message in own if message not in said):
            warn(message if message in shared else f"In group {key}: {message}")
        said |= shared


def _rows_by_group(frame: pd.DataFrame, by: list[str]) -> dict[Any, np.ndarray]:
    if (blank := frame[by].isna().any(axis=1)).any():
        raise InputError(
            f"{blank.sum():,} rows have no {' or '.join(by)}, the first being row "
            f"{blank.to_numpy().argmax() + 1}. Give each a group, or remove them."
        )
    return dict(frame.groupby(by if len(by) > 1 else by[0], sort=False, observed=True).indices)


def _counts_by_group(
    table: Table, by: list[str], rows: Mapping[Any, np.ndarray]
) -> tuple[dict[Any, Counts], list[EmptyGroup]]:
    """Each group's counts, masked together, and the groups with nothing to fit."""
    unmasked = replace(table, spec=replace(table.spec, mask_below=None))
    counts, empty = {}, []
    for key, places in rows.items():
        try:
            with warnings.catch_warnings():  # The counts keep them.
                warnings.simplefilter("ignore", CountshrinkWarning)
                counts[key] = counts_of(unmasked[places])
        except NothingToFit as error:
            empty.append(EmptyGroup(key, places, error.rows, str(error)))
        except InputError as error:
            raise InputError(f"In group {key}: {error}") from None
    if not counts:
        raise InputError(f"No group can be fitted. In group {empty[-1].key}: {empty[-1].reason}")
    if (below := table.spec.mask_below) is not None:
        masked = mask_together(list(counts.values()), group_labels(counts, by), below)
        counts = dict(zip(counts, masked, strict=True))
    return counts, empty


def _seed_of(key: Any, seed: int) -> int:
    name = " / ".join(map(str, key if isinstance(key, tuple) else [key]))
    return checked_seed(np.random.default_rng([seed, zlib.crc32(name.encode())]))


def fit_by_group(
    table: Table,
    by: Sequence[str],
    prior: str | Prior,
    hyperpriors: str,
    sampling: Sampling,
    client: Any,
    table_options: Mapping[str, Any],
) -> GroupFits:
    """As :func:`fit_groups`, for a loaded table. Each fit's table is made ready in parallel."""
    by = [find(table.frame.columns, name) for name in by]
    said = kept_warnings()
    rows = _rows_by_group(table.frame, by)
    counts, empty = _counts_by_group(table, by, rows)
    models = {
        key: Model.from_counts(own, prior=prior, hyperpriors=hyperpriors)
        for key, own in counts.items()
    }
    _warn_by_group({key: own.warnings for key, own in counts.items()}, said)
    for one in empty:
        warn(f"In group {one.key}, which is kept in the table with notes: {one.reason}")
    seed = checked_seed(sampling.random_seed)
    seeds = [_seed_of(key, seed) for key in models]
    fitted = fit_all(list(models.values()), seeds, sampling, client, table_options)
    fits = dict(zip(models, fitted, strict=True))
    _warn_by_group({key: advice(fit.result) for key, fit in fits.items()})
    return GroupFits(fits, by, [rows[key] for key in fits], empty)


@keeping_warnings()
def fit_groups(
    formula: str,
    data: Any,
    *,
    by: str | Sequence[str],
    client: Any = None,
    prior: str | Prior = DEFAULT,
    hyperpriors: str = "default",
    **options: Any,
) -> GroupFits:
    """Fit each group of rows on its own, in parallel.

    A group's result depends on the seed and on its own name and rows, and not on the other groups
    or the workers.

    Parameters
    ----------
    formula, data, prior, hyperpriors
        As in :class:`Model`.
    by
        The column or columns whose values make the groups.
    client
        A Dask client, to fit on a cluster in place of this machine's cores.
    **options
        Any other option of :class:`Model` or of :meth:`Model.fit`.

    Returns
    -------
    GroupFits
        A dict of fits by group, with ``table``, ``hotspots`` and ``signals`` for all together.

    Examples
    --------
    >>> halves = counties.assign(half=counties.index % 2)
    >>> fits = cs.fit_groups("deaths74 ~ 1", halves, by="half", exposure="births74", id="county")
    >>> len(fits), len(fits.table())
    (2, 100)
    """
    about_data = {name: options.pop(name) for name in DataKeywords.__annotations__ & options.keys()}
    spec = DataSpec(parse_formula(formula), **about_data)
    table = load_table(spec, data, keys=as_list(by))
    sampling = Sampling.of(**options)
    return fit_by_group(table, as_list(by), get_prior(prior), hyperpriors, sampling, client, {})
