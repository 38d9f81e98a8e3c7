"""Surfaces against the quadrature that they stand for."""

import numpy as np
import pytest

import countshrink as cs
from countshrink.common.threads import in_turn
from countshrink.custom_samplers.collapsed import search
from countshrink.custom_samplers.collapsed.likelihood import OnSurface
from countshrink.custom_samplers.collapsed.target import Target
from countshrink.custom_samplers.quadrature import surfaces
from countshrink.custom_samplers.quadrature.batches import take
from countshrink.custom_samplers.quadrature.marginal import SortedUnits, units_of
from countshrink.models.ops import NUMPY

pytestmark = pytest.mark.filterwarnings("ignore::countshrink.CountshrinkWarning")


def table(kind="plain", prior="igeh"):
    """Sixty units, of which one has 30 times its rate."""
    rng = np.random.default_rng(0)
    size, x = rng.lognormal(3.5, 1, 60), rng.normal(size=60)
    rates = rng.gamma(9, 1 / 9, 60) * np.exp(0.2 * x) * np.where(np.arange(60) == 7, 30, 1)
    y = rng.poisson(size * rates)
    data, formula, options = {"y": y, "size": size, "x": x}, "y ~ 1", {"exposure": "size"}
    if kind == "ranges":
        data["y"] = [f"{count // 1.2:.0f}-{1.3 * count + 1:.0f}" for count in y]
    if kind == "truncated":
        data, options["truncated"] = {name: v[y >= 10] for name, v in data.items()}, 10
    if kind == "trials":
        data["size"], options = y + np.ceil(4 * size), {"trials": "size"}
    if kind in ("covariate", "trials"):
        formula = "y ~ x"
    return cs.Model(formula, data, prior=prior, **options)


def draws_of(model):
    return model.fit(draws=100, random_seed=1).result.posterior.theta


def errors(model, built_on, theta):
    """The surface, and each unit's error under each draw."""
    units = units_of(model.counts.observations)
    surface = surfaces.Surface(model.hierarchy, units, built_on)
    return surface, surface.log_likelihood(theta) - units.log_likelihood(model.hierarchy, theta)


CASES = [
    *((kind, "igeh") for kind in ("plain", "covariate", "ranges", "trials")),
    *(("plain", prior) for prior in ("pg", "ig", "eh", cs.IGEH(alpha=20, gamma=20))),
]


@pytest.mark.parametrize(("kind", "prior"), CASES, ids=str)
def test_a_surface_has_the_quadratures_likelihood_within_its_range_and_beyond(kind, prior):
    model = table(kind, prior)
    theta = draws_of(model)
    surface, found = errors(model, take(theta, slice(40)), theta)
    beyond = (np.abs(np.hstack(surface.box.places(theta))) > 1).any(1)
    assert 0 < beyond.mean() < 0.5
    assert surface.components[0].failing.mean() < 0.3
    assert np.abs(found[beyond]).max() < 1e-7
    assert 0 < np.abs(found[:40]).max() < 3e-4
    # No probe lies in the box's corners, which other draws may reach.
    assert np.abs(found).max() < 1e-3


def test_units_that_fail_their_polynomials_keep_the_quadrature(monkeypatch):
    model = table("covariate")
    theta = draws_of(model)
    monkeypatch.setattr(surfaces, "_ORDERS", [(3, 4, 3)])
    surface, found = errors(model, theta, theta)
    assert surface.components[0].failing.mean() > 0.5
    assert np.abs(found).max() < 3e-4
    monkeypatch.setattr(surfaces, "_TOLERANCE", 1.0)
    monkeypatch.setattr(surfaces, "_TOLERANCE_OF_ALL", 60.0)
    assert np.abs(errors(model, theta, theta)[1]).max() > 3e-3


class WidenedByItsShare(cs.IGEH):
    def components(self, p, xp=NUMPY):
        return super().components(p | {"gamma": p["gamma"] * (1 - p["w"]) ** 8}, xp)


def test_a_density_that_depends_on_more_than_the_axes_is_noticed():
    model = table(prior=WidenedByItsShare())
    theta = draws_of(model)
    surface, found = errors(model, theta, theta)
    assert surface.components[0].failing.mean() > 0.9
    assert np.abs(found).max() < 3e-4


def searched(model):
    target = Target(model.hierarchy, model.counts.observations, in_turn)
    return target, search.search(target, model.counts.observations).exact


@pytest.mark.parametrize("kind", ["plain", "truncated", "ranges"])
def test_the_sampler_takes_a_surface_whose_sum_is_the_units(kind):
    target, exact = searched(model := table(kind))
    assert isinstance(target.likelihood, OnSurface)
    z = target.coordinates(draws_of(model))
    assert np.ptp(target(z) - target(z, exact)) < 0.003


def test_the_sampler_refuses_a_surface_whose_sum_is_wrong(monkeypatch):
    monkeypatch.setattr(surfaces, "_ORDERS", [(2, 2, 2)])
    monkeypatch.setattr(surfaces, "_TOLERANCE", np.inf)
    monkeypatch.setattr(surfaces, "_TOLERANCE_OF_SUM", np.inf)
    target, exact = searched(table())
    assert target.likelihood is exact


def common_counts(units, mean, prior):
    rng = np.random.default_rng(0)
    exposure = mean * rng.lognormal(0, 1, units)
    y = rng.poisson(exposure * rng.gamma(9, 1 / 9, units))
    return cs.Model.from_arrays(y, exposure, prior=prior)


@pytest.mark.parametrize(("units", "mean", "prior"), [(100, 1, "igeh"), (900, 10, "eh")])
def test_a_small_table_of_common_counts_needs_no_quadrature_in_its_chains(units, mean, prior):
    """Each has a unit that is out by over 1e-4, or many whose small errors agree."""
    target, exact = searched(model := common_counts(units, mean, prior))
    ((surface, _),) = target.likelihood.terms
    assert not any(part.failing.any() for part in surface.components)
    z = target.coordinates(draws_of(model))
    assert np.ptp(target(z) - target(z, exact)) < 0.01


def test_the_units_that_would_spoil_a_sum_keep_the_quadrature(monkeypatch):
    model = table()
    theta, units = draws_of(model), units_of(model.counts.observations)
    weights = np.arange(60) % 3 + 1.0
    monkeypatch.setattr(surfaces, "_ORDERS", [(3, 4, 3)])
    surface = surfaces.Surface(model.hierarchy, units, theta, weights=weights)
    found = surface.log_likelihood(theta) - units.log_likelihood(model.hierarchy, theta)
    assert 0 < surface.components[0].failing.mean() < 1
    assert 0 < np.abs(found @ weights).max() < 0.01


def test_a_table_of_very_few_distinct_counts_takes_no_surface():
    target, exact = searched(common_counts(100, 0.2, "eh"))
    assert target.likelihood is exact


def test_units_are_drawn_with_the_quadratures_chances_of_the_tail():
    model = table()
    theta, units = draws_of(model), SortedUnits(model.counts.observations)
    out = np.empty((2, 400, 60))
    exact = units.draw(model.hierarchy, theta, np.random.default_rng(0), *out)
    units.surface = surfaces.Surface(model.hierarchy, units, theta)
    found = units.draw(model.hierarchy, theta, np.random.default_rng(0), *out)
    assert 0 < np.abs(np.exp(found) - np.exp(exact)).max() < 1e-4
