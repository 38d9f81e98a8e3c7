"""A row a patient, and a result a unit."""

import numpy as np
import pandas as pd
import pytest
from proportions import patients
from scipy import special

import countshrink as cs


def model_of(rows, formula="y ~ frailty", **options):
    return cs.Model(formula, rows, trials=1, id="id", case_mix=True, **options)


@pytest.fixture(scope="module")
def rows():
    """Hospital 0 is truly bad. The others differ only in their patients."""
    rows = patients(40, 80, spread=0)
    bad = rows.id == 0
    rows.loc[bad, "y"] = np.random.default_rng(0).binomial(1, special.expit(2 + rows.frailty[bad]))
    return rows


@pytest.fixture(scope="module")
def fit(rows):
    return model_of(rows).fit(random_seed=1)


def test_frail_patients_do_not_get_a_hospital_flagged(rows, fit):
    table = fit.table(fdr=0.05)
    assert table.id[table.hotspot].tolist() == [0]
    assert model_of(rows, "y ~ 1").fit(random_seed=1).table(fdr=0.05).hotspot[1:].any()
    totals = rows.groupby("id").sum()
    assert (table["count"] == totals.y).all() and (table.exposure == 80).all()
    assert table.baseline_count.values == pytest.approx(totals.truth.values, rel=0.12)
    assert fit.effects().odds_ratio[0] == pytest.approx(np.exp(0.8), rel=0.1)


def test_the_order_of_the_rows_and_words_for_the_outcome_change_nothing(rows, fit):
    mixed = rows.sample(frac=1, random_state=0).assign(y=rows.y.map({0: "no", 1: "Yes"}))
    ours, table = model_of(mixed).fit(random_seed=1).table().sort_values("id"), fit.table()
    assert (np.abs(ours.rate.values - table.rate) < 0.15 * table.rate_sd).all()


def test_patients_of_one_kind_can_share_a_row():
    rows = patients(30, 40).assign(frailty=lambda rows: rows.frailty.round())
    kinds = rows.groupby(["id", "frailty"]).y.agg(y="sum", n="size").reset_index()
    together = cs.Model("y ~ frailty", kinds, trials="n", id="id", case_mix=True)
    ours, theirs = (one.fit(random_seed=1).table() for one in (together, model_of(rows)))
    assert (np.abs(ours.rate - theirs.rate) < 0.15 * theirs.rate_sd).all()


def test_a_patient_with_no_value_is_left_out_aloud(rows):
    gaps = rows.assign(frailty=rows.frailty.mask(rows.index.isin([81, 82])))
    with pytest.warns(cs.CountshrinkWarning, match="Left out 2 rows of 3,200 .* 'frailty'"):
        counts = model_of(gaps).counts
    assert counts.exposure[1] == 78 and "2 rows" in counts.notes[1]


def test_a_saved_fit_scores_new_patients(rows, fit, tmp_path):
    fit.save(tmp_path / "fit.nc", compact=True)
    loaded, table = cs.load(tmp_path / "fit.nc"), fit.table(fdr=0.05)
    pd.testing.assert_frame_equal(loaded.table(fdr=0.05), table)
    scored = loaded.score(rows[rows.id < 5])
    assert (np.abs(scored.rate - table.rate[:5]) < 0.15 * table.rate_sd[:5]).all()


@pytest.mark.filterwarnings("ignore:Only one row is masked")
def test_a_masked_hospitals_patients_give_nothing_away(tmp_path):
    rows, tables = patients(20, 60), []
    for deaths in ([0, 1], [7, 20, 31, 50]):
        rows.loc[:59, "y"] = np.isin(np.arange(60), deaths).astype(int)
        fit = model_of(rows, mask_below=5).fit(random_seed=1)
        tables.append(fit.table())
    pd.testing.assert_frame_equal(*tables)
    with pytest.raises(cs.InputError, match="holds each row's own count"):
        fit.save(tmp_path / "fit.nc")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("outcome", "message"),
    [(2, r"row #86 of 1 \(2 of 1\)"), ("dead", r"row #86 of 1 \(dead\)\. Write 1 or yes")],
)
def test_a_bad_outcome_is_refused_by_its_own_row(rows, outcome, message):
    with pytest.raises(cs.InputError, match=message):
        model_of(rows.assign(y=rows.y.astype(object).mask(rows.index == 85, outcome)))


def test_patients_without_the_option_are_told_of_it(rows):
    with pytest.raises(cs.InputError, match="If a row is a patient, give --case-mix"):
        cs.Model("y ~ frailty", rows, trials=1, id="id")
    with pytest.raises(cs.InputError, match="--trials 1"):
        cs.Model("y ~ frailty", rows, id="id", case_mix=True)


def test_arizonas_hospitals_have_glmers_coefficients(shared):
    path = shared / "data" / "medpar_patients.csv"
    model = cs.Model("died ~ over80 + admission", path, trials=1, id="hospital", case_mix=True)
    fit = model.fit(random_seed=1)
    glmer, error = np.array([0.654, 0.650, 0.357]), np.array([0.129, 0.232, 0.148])
    assert (np.abs(np.log(fit.effects().odds_ratio) - glmer) < error / 3).all()
    assert len(fit.table()) == 54
