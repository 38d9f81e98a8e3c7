"""A subclass with a density of its own inherits nothing that follows from its parent's."""

import numpy as np
import pytest

import countshrink as cs
from countshrink.models.ops import NUMPY

pytestmark = pytest.mark.filterwarnings("ignore::countshrink.CountshrinkWarning")
Y = [0, 2, 3, 5, 60]


class Normal:
    def log_density(self, t, p, xp=NUMPY):
        return -0.5 * t**2 - 0.5 * np.log(2 * np.pi)


class Plain(Normal, cs.Prior):
    name = "plain"


def rates(prior):
    return cs.Model.from_arrays(Y, prior=prior).fit(draws=10).table()["rate"]


@pytest.mark.parametrize(
    ("parent", "own"), [(cs.IGEH, {"gamma": 5, "w": 0.1}), (cs.IG, {"gamma": 5}), (cs.PG, {})]
)
@pytest.mark.parametrize("mixed_in", [False, True])
def test_its_own_density_decides(parent, own, mixed_in):
    if mixed_in:
        kind = type("Child", (Normal, parent), {})
    else:
        kind = type("Child", (parent,), {"log_density": Normal.log_density})
    child = kind(alpha=2, beta=1, **own)
    np.testing.assert_allclose(rates(child), rates(Plain(alpha=2, beta=1)), rtol=1e-9)
    assert cs.theory.tail_index(child) == -np.inf


class Same(cs.IGEH):
    def log_density(self, t, p, xp=NUMPY):
        return super().log_density(t, p, xp)


def test_it_may_call_its_parents_density():
    fixed = {"alpha": 2, "beta": 1, "gamma": 1, "w": 0.1}
    np.testing.assert_allclose(rates(Same(**fixed)), rates(cs.IGEH(**fixed)), rtol=1e-3)
    fit = cs.Model.from_arrays(Y, prior=Same(**fixed)).fit(draws=10)
    assert fit.converged
    with pytest.raises(cs.InputError, match="no tail component"):
        fit.outliers()


def test_a_density_too_sharp_for_the_quadrature_fails_the_verdict():
    fit = cs.Model.from_arrays(Y, prior=Same(alpha=2, gamma=500, w=0.1)).fit(random_seed=1)
    assert not fit.converged and "components()" in fit.verdict
