"""What every kind of term must do, and that a new kind needs only its class."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import countshrink as cs
from countshrink.models.terms.base import Loading, Term
from countshrink.models.terms.registry import KINDS

pytestmark = pytest.mark.filterwarnings("ignore::countshrink.CountshrinkWarning")

ROWS = pd.MultiIndex.from_product([[*"abcdef"], [1, 2, 4]], names=["id", "year"]).to_frame(False)
ROWS = ROWS.assign(y=np.arange(18) % 5, kind=[*"pq"] * 9)
LINKS = {"a": ["b"], "b": ["a", "c"], "c": ["b"], "d": ["e"], "e": ["d"], "f": []}


@pytest.mark.parametrize("kind", KINDS)
def test_draws_have_the_stated_precision(kind):
    model = cs.Model("y ~ (1 | kind)", ROWS, id="id", time="year", spatial=LINKS)
    (term,) = (one for one in model.counts.structure.effects.terms if one.kind == kind)
    draws = term.draw(np.random.default_rng(0), 4000)
    # A variance near 1 has an error of about 0.025.
    assert_allclose(np.cov(draws.T), np.linalg.pinv(term.precision.toarray()), atol=0.15)
    for number in set(term.zero_sums) - {-1}:
        assert_allclose(draws[:, term.zero_sums == number].sum(1), 0, atol=1e-9)


class Weekday(Term):
    """The example in docs/architecture.md."""

    kind = "weekday"
    in_baseline = True
    lasting = False

    @classmethod
    def loadings(cls, rows, fitted):
        if rows.time is not None:
            term = cls(cls.kind, "day", np.arange(7))
            yield Loading.of(term, rows.position_of.astype(int) % 7)


def test_a_new_kind_is_fitted_forecast_and_saved(monkeypatch, tmp_path):
    monkeypatch.setitem(KINDS, Weekday.kind, Weekday)
    rows = pd.MultiIndex.from_product([[*"abcd"], range(28)], names=["id", "t"]).to_frame(False)
    rows["y"] = np.random.default_rng(0).poisson(np.where(rows["t"] % 7 == 0, 90, 30))
    fit = cs.Model("y ~ 1", rows, id="id", time="t").fit(draws=100, chains=1, random_seed=1)
    fit.save(tmp_path / "fit.nc")
    back = cs.load(tmp_path / "fit.nc")
    assert back.forecast(period=28)["forecast"].between(70, 110).all()
    assert back.forecast(period=29)["forecast"].between(22, 40).all()
    assert not back.table(fdr=0.05)["hotspot"].any()
    assert "weekday_effect" in back.model.pymc().named_vars
