"""Effects for rows that a fit has not seen: fitted ones where it has them, and else new ones."""

from __future__ import annotations

import numpy as np
import pandas as pd

from countshrink.custom_samplers.units.marginal import Theta
from countshrink.input.structure import Structure
from countshrink.models.effects import TREND, Term
from countshrink.models.observations import Array


def _walk_on(
    known: Array, draws: Array, step_sd: Array, wanted: Array, rng: np.random.Generator
) -> Array:
    """A random walk at the positions ``wanted``, given ``draws`` of it at those ``known``."""
    positions, values = known.tolist(), list(draws.T)
    for position in np.setdiff1d(wanted, known):
        after = int(np.searchsorted(positions, position))
        sides = [k for k in (after - 1, after) if 0 <= k < len(positions)]
        precisions = np.array([1 / abs(positions[k] - position) for k in sides])
        mean = precisions @ np.array([values[k] for k in sides]) / precisions.sum()
        values.insert(after, rng.normal(mean, step_sd / np.sqrt(precisions.sum())))
        positions.insert(after, position)
    return np.array(values).T[:, np.searchsorted(positions, wanted)]


def _unknown(term: Term, known: Term) -> np.ndarray:
    return ~pd.Index(term.labels).isin(known.labels)


def effects_for(
    new: Structure, fitted: Structure, theta: Theta, rng: np.random.Generator
) -> np.ndarray:
    """Draws of ``new.effects``. An unknown unit or level takes its own from the prior."""
    draws, parts = fitted.effects.split(theta["effects"]), []
    for term, known in zip(new.effects.terms, fitted.effects.terms, strict=True):
        own, sigma = draws[term.effect_name], theta[term.sigma_name]
        if term.name == TREND:
            assert known.graph is not None
            positions, wanted = (s.periods.index.to_numpy() for s in (fitted, new))
            step_sd = sigma / np.sqrt(known.graph.scales[0])
            parts.append(_walk_on(positions, own, step_sd, wanted, rng))
            continue
        at = pd.Index(known.labels).get_indexer(term.labels)
        parts.append(own[:, at])
        parts[-1][:, at < 0] = sigma[:, None] * rng.standard_normal((len(sigma), (at < 0).sum()))
    return np.concatenate(parts, axis=1, dtype=np.float32)


def unknown_labels(new: Structure, fitted: Structure) -> list[str]:
    """The units and the groups' levels that the fit does not have."""
    pairs = zip(new.effects.terms, fitted.effects.terms, strict=True)
    found = (term.labels[_unknown(term, known)] for term, known in pairs if term.name != TREND)
    return list(dict.fromkeys(label for labels in found for label in labels))
