"""What holds for every valid table."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from seeding import seeded

import countshrink as cs

pytestmark = pytest.mark.filterwarnings("ignore::countshrink.errors.CountshrinkWarning")


def tables(counts, log_exposures, least):
    rows = st.lists(st.tuples(counts, log_exposures), min_size=least, max_size=12)
    return rows.map(lambda r: pd.DataFrame({"y": [y for y, _ in r], "n": [10**n for _, n in r]}))


ANY_COUNT = st.integers(0, 9) | st.integers(0, 10**12) | st.sampled_from(["<5", "1-9", "100+"])


def fit(frame, prior, draws, seed=1):
    model = cs.Model("y ~ 1", frame, exposure="n", prior=prior, keep_totals=True)
    return model.fit(draws=draws, chains=2, cores=1, random_seed=seed)


@pytest.mark.parametrize("prior", ["igeh", "pg", "ig", "eh"])
@seeded(6)
@given(tables(ANY_COUNT, st.floats(-6, 6), least=1))
def test_results_are_finite_and_ordered(prior, frame):
    table = fit(frame, prior, draws=50).table(fdr=0.05)
    # A count with no upper end leaves the prior's tail, whose mean may be infinite.
    table = table[(frame["y"] != "100+").to_numpy()]
    low, middle, high = table[["rate_lower", "rate_median", "rate_upper"]].to_numpy().T
    assert np.isfinite(table[["rate", "rate_sd", "rate_upper"]]).all(axis=None)
    assert ((low >= 0) & (low <= middle) & (middle <= high)).all()
    assert (table[["rate", "rate_sd"]] > 0).all(axis=None)
    risks = table[["relative_risk", "rr_upper", "baseline_count"]]
    assert (risks.isna() if (frame["y"] == 0).all() else risks > 0).all(axis=None)
    assert table["prob_exceed"].between(0, 1).all() and table["q_value"].between(0, 1).all()


@seeded(4)
@given(
    tables(st.integers(0, 60), st.floats(0, 1), least=6),
    st.sampled_from([1e-6, 1e3, 1e6]),
    st.integers(0, 100),
)
def test_order_and_unit_of_exposure_do_not_matter(frame, scale, seed):
    other = frame.sample(frac=1, random_state=seed).assign(n=lambda f: f["n"] * scale)
    fits = fit(frame, "igeh", 500), fit(other, "igeh", 500, seed=2)
    a, b = (one.table().set_index("unit").sort_index() for one in fits)
    # Errors of plain averages over the effective draws, which bound those of the table.
    error = np.sqrt(sum(1 / one.diagnostics()["ess_bulk"].min() for one in fits))
    assert (abs(a["rate"] - b["rate"] * scale) < 4 * error * a["rate_sd"]).all()
    assert (abs(a["prob_exceed"] - b["prob_exceed"]) < 4 * error * 0.5).all()
