"""Each unit's likelihood and conditional draws, with ``u`` and ``lam`` integrated out."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property
from itertools import islice
from typing import NamedTuple

import numpy as np

from countshrink.common.arrays import Array
from countshrink.common.threads import Run, batch_size, workers
from countshrink.custom_samplers.quadrature import draw_kernels, hidden_kernels, ladder_kernels
from countshrink.custom_samplers.quadrature import likelihood_kernels as kernels
from countshrink.custom_samplers.quadrature.batches import Theta, changes, log_sum_of, take
from countshrink.custom_samplers.quadrature.binomial import BinomialUnits, Noise
from countshrink.custom_samplers.quadrature.binomial_surface import DrawSurface, suits_draw_surfaces
from countshrink.custom_samplers.quadrature.grid_kernels import Ranged, new_work
from countshrink.custom_samplers.quadrature.surfaces import MOST_DRAWS, Surface, suits_surfaces
from countshrink.models.hierarchy import Hierarchy
from countshrink.models.nodes import NODES
from countshrink.models.observations import Observations

#: A component's log weight, and its log density at ``NODES`` unless ``u`` is 1, for each draw.
Table = tuple[Array, Array | None]

#: The kernels keep ``exp(s + t)`` finite for ``|s|`` up to here.
MAX_LOG_ODDS = 250.0
#: This many draws repay the integrals that a surface is fitted to.
_WORTH_A_SURFACE = 400
#: This many units with small counts repay compiling the ladder, as do this many for each count.
_WORTH_A_LADDER, _WORTH_A_RUNG = 150, 12


def tabulate(hierarchy: Hierarchy, theta: Theta) -> Iterator[Table]:
    """Each mixture component's table."""
    size = len(theta["alpha"])
    params = {name: value[:, None] for name, value in hierarchy.local_params(theta).items()}
    for log_weight, log_density in hierarchy.prior.components(params):
        table = None
        if log_density is not None:
            with np.errstate(all="ignore"):
                values = log_density(NODES[None, :])
            table = np.fmax(values, -1e100, out=np.empty((size, len(NODES))))
        yield np.broadcast_to(log_weight, (size, 1)), table


def ranged_for(data: Observations) -> Ranged:
    """What tells a kernel whether it needs its code for ranges."""
    return True if data.censored.any() else None


class Latent(NamedTuple):
    """Draws of what lies between the hyperparameters and the rates, in sorted order."""

    log_u: Array
    counts: Array
    #: Under a mixture, the log chances of its last component.
    log_share: Array | None


class SortedUnits:
    """Units in the order that the kernels need. ``restore`` undoes that order."""

    def __init__(self, data: Observations, coef: Array | None = None) -> None:
        # With typical coefficients, neighbours have a similar s and share more work.
        size = data.exposure if coef is None else data.predictor.log_eta(coef)
        self.order = np.lexsort((size, data.upper, data.lower))
        self.restore = np.empty_like(self.order)
        self.restore[self.order] = np.arange(len(data))
        self.data = data = data[self.order]
        top = np.where(np.isinf(data.upper), data.lower, data.upper)
        self.counts = np.column_stack([data.lower, data.upper, np.log1p(data.lower), np.log1p(top)])
        #: If it is set, it gives the components' chances when units are drawn.
        self.surface: Surface | None = None
        self.ranged = ranged_for(data)
        steps = (data.lower[1:] != data.lower[:-1]) | (data.upper[1:] != data.upper[:-1])
        self.groups = np.concatenate([[0], np.flatnonzero(steps) + 1, [len(data)]])
        small = data.upper <= ladder_kernels.RUNGS
        rungs = 1 + (steps & small[1:]).sum()
        self._suits_ladder = small.sum() > min(_WORTH_A_LADDER, _WORTH_A_RUNG * rungs)

    def __len__(self) -> int:
        return len(self.order)

    def log_odds(self, theta: Theta, log_exposure: Array | None = None) -> Array:
        """``s = log(eta / beta)``, a row for each draw, at other exposures if they are given."""
        coef = theta["coef"] if self.data.X.shape[1] else None
        predictor = self.data.predictor
        if log_exposure is not None:
            predictor = predictor._replace(log_exposure=log_exposure)
        s = predictor.log_eta(coef, theta.get("effects")) - np.log(theta["beta"])[:, None]
        s = np.ascontiguousarray(s)  # The kernels write through flat views of its like.
        return np.clip(s, -MAX_LOG_ODDS, MAX_LOG_ODDS, out=s)

    def log_components(self, hierarchy: Hierarchy, theta: Theta, s: Array) -> Iterator[Array]:
        """The log of each component's weight times its likelihood."""
        for log_weight, table in tabulate(hierarchy, theta):
            found = self._integrate(table, theta, s)
            if log_weight.any():
                found += log_weight
            yield found

    def log_integrals(self, hierarchy: Hierarchy, theta: Theta, s: Array, part: int) -> Array:
        """The log likelihood under one component alone."""
        table = next(islice(tabulate(hierarchy, theta), part, None))[1]
        return self._integrate(table, theta, np.clip(s, -MAX_LOG_ODDS, MAX_LOG_ODDS, order="C"))

    def _integrate(self, table: Array | None, theta: Theta, s: Array) -> Array:
        alpha = np.array(theta["alpha"], float)
        out = np.empty_like(s)
        if table is None:
            kernels.log_negative_binomials(alpha, s, self.counts, self.groups, out)
        else:
            chosen = ladder_kernels if self._suits_ladder else kernels
            work = new_work(), np.empty(chosen.INTERPOLANT_SIZE)
            chosen.log_marginals(*work, table, alpha, s, self.counts, self.groups, self.ranged, out)
        return out

    def log_likelihood(self, hierarchy: Hierarchy, theta: Theta) -> Array:
        """``log p(count | theta)`` in sorted order, ignoring truncation."""
        s = self.log_odds(theta)
        total = log_sum_of(self.log_components(hierarchy, theta, s))
        if self.data.cases:
            predictor = self.data.predictor._replace(cases=None)
            unmixed = predictor.log_eta(theta["coef"], theta.get("effects"))
            total += self.within(theta["coef"], s + np.log(theta["beta"])[:, None] - unmixed)
        return total

    @cached_property
    def _of_cases(self) -> tuple[Array, Array]:
        cases = self.data.cases
        assert cases is not None
        return cases.log_arrangements(self.data.likelihood), cases.total(cases.counts)

    def within(self, coef: Array, log_mean_factor: Array) -> Array:
        """With a case mix, the log chance of how each unit's count falls among its rows."""
        assert self.data.cases is not None
        constants, totals = self._of_cases
        return constants + coef @ self.data.cases.scores.T - totals * log_mean_factor

    def _by_odds(self, s: Array) -> np.ndarray:
        """For each draw, the units by count and then by ``s``, which effects shuffle."""
        group = np.repeat(np.arange(len(self.groups) - 1), np.diff(self.groups))
        return np.argsort(s + 3 * MAX_LOG_ODDS * group, axis=1)

    def draw_latent(
        self,
        hierarchy: Hierarchy,
        theta: Theta,
        s: Array,
        rows: np.ndarray,
        rng: np.random.Generator,
    ) -> Latent:
        """Draws ``rows[b]`` to ``rows[b + 1]`` are under row ``b`` of ``theta`` and of ``s``."""
        source = np.repeat(np.arange(len(s)), np.diff(rows))
        alpha = np.array(theta["alpha"], dtype=float)
        t = np.zeros((len(source), len(self)))
        owners, places = np.empty((2, np.diff(rows).max() * len(self) + 1), dtype=np.int64)
        chosen, log_share = self._choose_components(hierarchy, theta, s, source, rng)
        turns = self._by_odds(s) if "effects" in theta else np.arange(len(self))[None]
        for index, (_, table) in enumerate(tabulate(hierarchy, theta)):
            if table is not None:
                batch = np.zeros(draw_kernels.BATCH_SIZE)
                draw_kernels.draw_log_u(
                    *(new_work(), batch, batch.astype(np.int64), table, alpha, s, self.counts),
                    *(
                        self.ranged,
                        turns,
                        rows,
                        chosen == index,
                        owners,
                        places,
                        rng,
                        t.reshape(-1),
                    ),
                )
        y = np.tile(self.data.lower, (len(source), 1))
        if (hidden := self.data.censored).any():
            x = np.ascontiguousarray(s[source][:, hidden] + t[:, hidden])
            drawn, lower, upper = rng.random(x.shape), *self.counts[hidden, :2].T.copy()
            hidden_kernels.draw_hidden(lower, upper, alpha[source], x, drawn)
            y[:, hidden] = drawn
        return Latent(t, y, log_share)

    def draw(
        self,
        hierarchy: Hierarchy,
        theta: Theta,
        rng: np.random.Generator,
        log_u: Array,
        lam: Array,
    ) -> Array | None:
        """Fill a row of ``log_u`` and of ``lam``, in input order, for each draw.

        Returns :attr:`Latent.log_share`.
        """
        # A Metropolis chain repeats itself, and repeats share their quadrature.
        fresh = changes(theta)
        theta = take(theta, fresh)
        source = np.cumsum(fresh) - 1
        s = self.log_odds(theta)
        rows = np.append(np.flatnonzero(fresh), len(source))
        t, y, log_share = self.draw_latent(hierarchy, theta, s, rows, rng)
        alpha, beta = (np.array(theta[name], dtype=float) for name in ("alpha", "beta"))
        draw_kernels.draw_lam(
            alpha, beta, s, y, t, source, self.order, rng, np.empty(len(self)), log_u, lam
        )
        return log_share

    def _choose_components(
        self,
        hierarchy: Hierarchy,
        theta: Theta,
        s: Array,
        source: np.ndarray,
        rng: np.random.Generator,
    ) -> tuple[np.ndarray, Array | None]:
        chosen = np.zeros((len(source), len(self)), dtype=np.int8)
        log_share = None
        if hierarchy.is_mixture(theta):
            # Each component in turn takes a unit over, with its share of the mass so far.
            total, *others = (
                self.surface.log_components(theta)
                if self.surface
                else self.log_components(hierarchy, theta, s)
            )
            for index, term in enumerate(others, 1):
                kernels.add_in_logs(total.reshape(-1), term.reshape(-1))
                log_share = (term - total)[source]
                chosen[rng.standard_exponential(chosen.shape) > -log_share] = index
        return chosen, log_share


def units_of(data: Observations) -> SortedUnits | BinomialUnits:
    """The units, ready for their likelihood's quadrature."""
    return BinomialUnits(data) if data.likelihood.has_trials else SortedUnits(data)


def at_least(data: Observations) -> Observations:
    """The same units, with the event that got them listed in place of their counts."""
    least = np.full(len(data), float(data.truncated))
    most = data.exposure if data.likelihood.has_trials else np.full(len(data), np.inf)
    cases = data.cases and data.cases.without_counts(np.ones(len(data), bool))
    return replace(data, lower=least, upper=most, truncated=0, cases=cases)


class Pointwise:
    """The units' log likelihoods: call it for a row per draw and a column per unit."""

    def __init__(self, hierarchy: Hierarchy, data: Observations) -> None:
        self.hierarchy = hierarchy
        self.terms = [units_of(data)] + ([units_of(at_least(data))] if data.truncated else [])

    def __call__(self, theta: Theta) -> Array:
        count, *listed = (
            units.log_likelihood(self.hierarchy, theta).take(units.restore, axis=1)
            for units in self.terms
        )
        return count - listed[0] if listed else count


def pointwise_for(
    hierarchy: Hierarchy, data: Observations, theta: Theta
) -> Callable[[Theta], Array]:
    """What :class:`Pointwise` gives for any of these draws. With trials, a surface gives it."""
    many = len(theta["alpha"]) >= _WORTH_A_SURFACE
    if many and suits_draw_surfaces(hierarchy, data) and not data.truncated:
        return Surface(hierarchy, BinomialUnits(data, sorted=False), theta).log_likelihood
    return Pointwise(hierarchy, data)


def _to_draw(
    hierarchy: Hierarchy, data: Observations, theta: Theta, run: Run
) -> SortedUnits | BinomialUnits | DrawSurface:
    many = len(theta["alpha"]) >= _WORTH_A_SURFACE
    if not data.likelihood.has_trials:
        units = SortedUnits(data, theta["coef"].mean(0))
        if many and hierarchy.is_mixture(theta) and suits_surfaces(hierarchy, data):
            units.surface = Surface(hierarchy, units, theta, run)
        return units
    if many and suits_draw_surfaces(hierarchy, data):
        return DrawSurface(hierarchy, data, theta)
    return BinomialUnits(data.near(theta["coef"]))


def draw_units(
    hierarchy: Hierarchy,
    data: Observations,
    theta: Theta,
    seed: np.random.SeedSequence,
    cores: int | None = None,
    tail: Array | None = None,
    evenly: bool = False,
) -> tuple[Array, Array]:
    """``log u`` and ``lam`` from their exact conditional, a row for each draw of ``theta``.

    Under a mixture, ``tail`` is filled with the chances of its last component. With trials, draws
    for a summary can be spread ``evenly``, and alike in every unit.
    """
    with workers(cores) as run:
        units = _to_draw(hierarchy, data, theta, run)
    log_u, lam = np.empty((2, len(theta["alpha"]), len(data)))

    def part(span: slice) -> None:
        stream = np.random.SeedSequence(seed.entropy, spawn_key=(*seed.spawn_key, span.start))
        rng = np.random.default_rng(stream)
        some, out = take(theta, span), (log_u[span], lam[span])
        if not isinstance(units, SortedUnits):
            noise = Noise.even(span) if evenly else Noise.random(rng, lam[span].shape)
            share = units.draw(hierarchy, some, noise, *out)
        else:
            log_share = units.draw(hierarchy, some, rng, *out)
            share = None if log_share is None or tail is None else np.exp(log_share)
        if tail is not None and share is not None:
            tail[span] = share.take(units.restore, axis=1)

    size = batch_size(len(data), MOST_DRAWS) if isinstance(units, DrawSurface) else None
    with workers(cores) as run:
        run(part, len(lam), size or batch_size(len(data)))
    return log_u, lam
