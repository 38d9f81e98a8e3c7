"""What every kind of term must do, and that a new kind needs only its class."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import countshrink as cs
from countshrink.models.terms.base import Loading, Screened, Term
from countshrink.models.terms.jumps import Jumps
from countshrink.models.terms.registry import KINDS
from countshrink.models.terms.unit import UnitLevel

pytestmark = pytest.mark.filterwarnings("ignore::countshrink.CountshrinkWarning")

ROWS = pd.MultiIndex.from_product([[*"abcdef"], [1, 2, 5, 6]], names=["id", "quarter"])
ROWS = ROWS.to_frame(False).assign(y=np.arange(24) % 5, kind=[*"pq"] * 12)
LINKS = {"a": ["b"], "b": ["a", "c"], "c": ["b"], "d": ["e"], "e": ["d"], "f": []}


@pytest.mark.parametrize("kind", KINDS)
def test_draws_have_the_stated_precision(kind):
    model = cs.Model("y ~ (1 | kind)", ROWS, id="id", time="quarter", spatial=LINKS)
    structure = replace(model.counts.structure, screened=Screened([(0, 5.0)], [(2.0, 1.0)]))
    (term,) = (one for one in structure.effects.terms if one.kind == kind)
    draws = term.draw(np.random.default_rng(0), 4000)
    # A variance near 1 has an error of about 0.025.
    assert_allclose(np.cov(draws.T), np.linalg.pinv(term.precision.toarray()), atol=0.15)
    for number in set(term.zero_sums) - {-1}:
        assert_allclose(draws[:, term.zero_sums == number].sum(1), 0, atol=1e-9)


def test_jumps_are_drawn_as_often_as_their_density_says():
    jumps = Jumps(np.array([0.0, 0.3]), 1.0, 0.7)
    term = UnitLevel("level", "area", np.arange(2), jumps=jumps)
    sigma = np.full(20_000, 0.4)
    draws = term.draw_given(sigma, np.random.default_rng(0))
    assert_allclose(draws.mean(0), [0, 0.3], atol=0.02)
    assert_allclose(jumps.chance_given(draws, sigma).mean(0), [0, 0.3], atol=0.01)


class Payday(Term):
    """The example in docs/architecture.md."""

    kind = "payday"
    in_baseline = True
    lasting = False

    @classmethod
    def loadings(cls, rows, fitted):
        if rows.time is not None:
            term = cls(cls.kind, "day", np.arange(14))
            yield Loading.of(term, rows.position_of.astype(int) % 14)


def test_a_new_kind_is_fitted_forecast_and_saved(monkeypatch, tmp_path):
    monkeypatch.setitem(KINDS, Payday.kind, Payday)
    rows = pd.MultiIndex.from_product([[*"abcd"], range(56)], names=["id", "t"]).to_frame(False)
    rows["y"] = np.random.default_rng(0).poisson(np.where(rows["t"] % 14 == 0, 90, 30))
    fit = cs.Model("y ~ 1", rows, id="id", time="t").fit(draws=100, chains=1, random_seed=1)
    fit.save(tmp_path / "fit.nc")
    back = cs.load(tmp_path / "fit.nc")
    assert back.forecast(period=56)["forecast"].between(70, 110).all()
    assert back.forecast(period=57)["forecast"].between(22, 40).all()
    assert not back.table(fdr=0.05)["hotspot"].any()
    assert "payday_effect" in back.model.pymc().named_vars
