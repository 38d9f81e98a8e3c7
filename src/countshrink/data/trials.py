"""Counts out of trials: refuse what cannot be one, and rates that should have been."""

from __future__ import annotations

import numpy as np

from countshrink.common import limits
from countshrink.common.messages import option, rows, shown
from countshrink.data.counts import Counts
from countshrink.data.rows import Rows
from countshrink.data.spec import DataSpec
from countshrink.errors import InputError

#: With events in more than the first share, Poisson rates are refused. The second gets a warning.
_MOST_FOR_RATES, _RARE = 0.2, 0.1


def check_trials(table: Rows, spec: DataSpec) -> None:
    """Refuse trials that are not whole or are fewer than their events. Ranges end at the trials."""
    name, trials = shown(spec.exposure_name), table.exposure
    if (fractional := np.abs(trials - np.rint(trials)) > 1e-9 + 1e-15 * trials).any():
        raise InputError(
            f"'{name}' is fractional in {rows(table.ids, fractional, trials)}, and trials are "
            f"whole. Round them. If it is a time at risk, give {option('exposure', name)} instead."
        )
    if (many := trials > limits.TRIALS).any():
        raise InputError(
            f"'{name}' is above {limits.TRIALS:g}, the limit on trials, in "
            f"{rows(table.ids, many, trials)}. For rare events, give {option('exposure', name)}."
        )
    table.exposure = trials = np.rint(trials)
    if (over := (table.lower > trials) & (trials > 0)).any():
        pairs = {k: f"{table.lower[k]:.0f} of {trials[k]:.0f}" for k in np.flatnonzero(over)[:9]}
        raise InputError(
            f"'{shown(spec.count)}' is more than its trials in {rows(table.ids, over, pairs)}. "
            "Correct those rows. If one person can have several events, give --exposure and "
            f"{option('recurrent')} in place of --trials."
        )
    table.upper = np.where(table.upper > trials, np.maximum(trials, table.lower), table.upper)


def _share_with_events(counts: Counts) -> float:
    """That of the exposure, if a Poisson model's counts could be proportions, and otherwise 0."""
    spec = counts.spec
    sized = counts.reference or (spec.exposures and not counts.expected)
    one_each = counts.cases and not spec.measures[1:]
    if spec.trials is not None or spec.recurrent or not (sized or one_each):
        return 0.0
    events, people = counts.lower[counts.fitted], counts.people[counts.fitted]
    if counts.cases:
        cases = counts.cases[counts.fitted]
        if (cases.counts > cases.exposure).any() or (cases.exposure % 1).any():
            return 0.0
    if not len(events) or (people % 1).any() or (events > people).any():
        return 0.0
    return float(events.sum() / people.sum())


def _choice(counts: Counts) -> str:
    name = counts.reference.population if counts.reference else counts.exposure_name
    trials = option("trials", name if counts.spec.exposures else 1)
    return (
        f"If each can have only one, give {trials}{' instead' * bool(counts.spec.exposures)}. If "
        f"events can repeat, or the exposure is a time, give {option('recurrent')}."
    )


def refuse_proportions(counts: Counts) -> None:
    """Refuse a Poisson model of what look like proportions."""
    if (share := _share_with_events(counts)) > _MOST_FOR_RATES:
        raise InputError(
            f"'{shown(counts.count_name)}' looks like a proportion: it never passes its whole "
            f"exposure, and is {share:.0%} of it in all. Rates of such counts would have wrong "
            f"intervals and flags. {_choice(counts)}"
        )


def common_events(counts: Counts) -> list[str]:
    """A caution where they may be, and the harm is less."""
    if (share := _share_with_events(counts)) <= _RARE:
        return []
    return [f"The events are not rare: {share:.0%} of the exposure. {_choice(counts)}"]
