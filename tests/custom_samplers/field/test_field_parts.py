"""Hyperparameters that move in parts, and quadratics whose curvatures stay fixed."""

import numpy as np
import pandas as pd
import pytest
from arviz_stats.base import array_stats
from maps import grid_pairs, panel
from scipy import special
from test_field_jumps import prior_of_cells

import countshrink as cs
from countshrink.custom_samplers.field import parts, proposer, sampler, start
from countshrink.custom_samplers.field.steps import State
from countshrink.custom_samplers.quadrature.marginal import Pointwise

pytestmark = pytest.mark.filterwarnings("ignore::countshrink.CountshrinkWarning")


@pytest.fixture
def fixed_curvatures(monkeypatch):
    monkeypatch.setattr(start, "_MANY_ROWS", 0)
    monkeypatch.setattr(start, "_MANY_PRODUCTS", 0)


class Started(Exception):
    """It carries a tuned chain out of a fit."""


def tuned_chain(model, monkeypatch):
    def stop(run, chains, *_):
        raise Started(chains[0])

    monkeypatch.setattr(sampler, "_run_chains", stop)
    monkeypatch.setattr(start, "_MOST_CLIMBS", 1)
    with pytest.raises(Started) as caught:
        model.fit("field", tune=10, chains=1, random_seed=1)
    return caught.value.args[0]


def panel_model(formula="y ~ 1", **options):
    rows = panel(9).assign(x=lambda rows: np.cos(np.arange(len(rows))))
    options = options or {"exposure": "people"}
    return cs.Model(formula, rows, id="id", time="year", spatial=grid_pairs(3, 3), **options)


def case_mix_model():
    rng = np.random.default_rng(0)
    rows = pd.DataFrame(
        {"id": np.arange(300) % 30, "x": rng.normal(size=300), "days": rng.uniform(1, 3, 300)}
    )
    rows = rows.assign(g=rows["id"] % 5, y=rng.poisson(rows["days"] * np.exp(0.3 * rows["x"])))
    return cs.Model("y ~ x + (1 | g)", rows, exposure="days", id="id", case_mix=True)


def test_a_panel_has_three_parts_and_a_map_one(monkeypatch):
    def names(model):
        chain = tuned_chain(model, monkeypatch)
        terms = np.array([term.name for term in chain.space.terms])
        return [(one.part.has_likelihood, *terms[one.part.terms]) for one in chain.tuning.proposals]

    assert names(panel_model()) == [
        (True,),
        (False, "trend", "drift", "shock"),
        (False, "space", "level", "slope"),
    ]
    year = panel(9).drop_duplicates("id")
    one_year = cs.Model("y ~ 1", year, exposure="people", id="id", spatial=grid_pairs(3, 3))
    assert names(one_year) == [(True, "space")]


@pytest.mark.parametrize("fixed", [False, True])
@pytest.mark.parametrize(
    "model",
    [
        lambda: panel_model("y ~ x"),
        lambda: panel_model(exposure="people", prior="eh", hyperpriors="paper"),
        lambda: panel_model(trials="people"),
        case_mix_model,
    ],
    ids=["covariate", "intercept apart", "trials", "case mix"],
)
def test_a_state_has_one_density_however_it_is_reached(model, fixed, monkeypatch, request):
    """Metropolis needs that of a part's short cuts."""
    if fixed:
        request.getfixturevalue("fixed_curvatures")
    chain = tuned_chain(model(), monkeypatch)
    rows, first = chain.tuning.rows, chain.state.given.hyper.position
    assert bool(rows.reference) == fixed
    for _ in range(40):
        chain.sweep()
        given, point = chain.state
        hyper = chain.space.at(given.hyper.position[None])[0]
        afresh = chain.whitener(hyper, rows, given.jumped, given.table.chosen)
        expected = State(afresh, afresh.point(point.white))
        assert chain.state.log_density == pytest.approx(expected.log_density, abs=1e-5)
        np.testing.assert_allclose(point.x, expected.point.x, atol=1e-6)
    assert (hyper.position != first).all()


def grouped_fit():
    """Six groups of five rows. Only ``alpha``, the groups' sigma and their effects are free."""
    rng = np.random.default_rng(3)
    g = np.arange(30) // 5
    y = rng.poisson(30 * np.exp(0.3 * rng.normal(size=6))[g] * rng.gamma(12, 1 / 12, 30))
    model = cs.Model("y ~ (1 | g)", {"y": y, "g": g}, prior=cs.PG(typical_rate=30.0))
    return model.fit(draws=1000, tune=100, chains=2, random_seed=1)


def largest_gap(fit):
    """Of the shares of draws below quadrature's quantiles, in Monte Carlo errors."""
    hierarchy, data = fit.result.hierarchy, fit.result.data
    (term,) = data.effects.terms
    step = 0.01
    x = np.arange(-2, 2, step) + step / 2
    log_alpha, log_sigma = np.linspace(0, np.log(1e9), 300), np.linspace(-10, 1.5, 300)
    sigma = np.exp(log_sigma)[:, None]
    prior = prior_of_cells(term, x, step, sigma)
    logs = []
    for alpha in np.exp(log_alpha):
        theta = {"alpha": np.full(len(x), alpha), "beta": np.full(len(x), alpha / 30)}
        theta |= {"coef": np.zeros((len(x), 0)), "effects": x[:, None].repeat(len(term), 1)}
        likelihood = np.exp(Pointwise(hierarchy, data)(theta).reshape(len(x), -1, 5).sum(2))
        of_alpha = hierarchy.hyper["alpha"].logpdf(alpha) + np.log(alpha)
        of_sigma = log_sigma - term.sigma_rate * sigma[:, 0]
        logs.append(np.log(prior @ likelihood).sum(1) + of_alpha + of_sigma)
    weights = special.softmax(logs)
    margins = {"alpha": (log_alpha, weights.sum(1)), "g_sigma": (log_sigma, weights.sum(0))}
    gaps = []
    for name, (grid, masses) in margins.items():
        for share in (0.1, 0.5, 0.9):
            below = np.log(fit.hyper[name]) < np.interp(share, masses.cumsum() - masses / 2, grid)
            error = np.sqrt(share * (1 - share) / array_stats.ess(1.0 * below, method="mean"))
            gaps.append(abs(below.mean() - share) / error)
    return max(gaps)


def test_parts_with_fixed_curvatures_agree_with_quadrature(monkeypatch, fixed_curvatures):
    monkeypatch.setattr(parts, "_MOST_TOGETHER", 1)
    monkeypatch.setattr(sampler, "_MOST_SWEEPS", 1)
    assert largest_gap(grouped_fit()) < 4
    propose = proposer.Proposer.__call__
    monkeypatch.setattr(
        proposer.Proposer, "__call__", lambda *given: propose(*given)._replace(log_ratio=0.0)
    )
    assert largest_gap(grouped_fit()) > 4


def test_a_model_with_every_hyperparameter_fixed_has_no_part_to_move():
    x = np.linspace(-1, 1, 40)
    y = np.random.default_rng(0).poisson(20 * np.exp(0.5 * x))
    model = cs.Model("y ~ x", {"y": y, "x": x}, prior=cs.PG(alpha=40, beta=2))
    field, collapsed = (
        model.fit(sampler, random_seed=1).hyper["coef"][..., 0]
        for sampler in ("field", "collapsed")
    )
    error = np.hypot(array_stats.mcse(field), array_stats.mcse(collapsed))
    assert abs(field.mean() - collapsed.mean()) < 4 * error
