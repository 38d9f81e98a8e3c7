"""Drug safety: the rule for a signal, the classical ratios, and data with a row per report."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.stats.contingency import odds_ratio, relative_risk

import countshrink as cs
from countshrink.cli import main

pytestmark = pytest.mark.filterwarnings("ignore::countshrink.CountshrinkWarning")

IDS = ["drug", "event"]


@pytest.fixture(scope="module")
def reports():
    """Each report has one or two drugs and events. Drug d1 goes with e2, and 'rare' with 'odd'."""
    rng, rows = np.random.default_rng(0), [(-1, "rare", "odd")]
    for case in range(3000):
        drugs, events = (rng.integers(size, size=rng.integers(1, 3)) for size in (12, 15))
        events = [*events, *[2] * int(1 in drugs and rng.random() < 0.7)]
        rows += [(case, f"d{drug}", f"e{event}") for drug in drugs for event in events]
    return pd.DataFrame(rows, columns=["case", *IDS]).assign(sex=lambda rows: rows["case"] % 2)


def two_by_two(reports, drug, event):
    has = [
        (reports[name] == value).groupby(reports["case"]).any()
        for name, value in zip(IDS, (drug, event), strict=True)
    ]
    return pd.crosstab(*has).to_numpy()[::-1, ::-1]


@pytest.fixture(scope="module")
def fit(reports):
    cells = cs.expected_from_margins(reports, id=IDS, report_id="case")
    return cs.Model("reports ~ 1", cells, expected="expected", id=IDS).fit(draws=300, random_seed=1)


def test_reports_are_counted_once(reports):
    cells = cs.expected_from_margins(reports, id=IDS, report_id="case").set_index(IDS)
    table = two_by_two(reports, "d1", "e2")
    assert reports.duplicated().any() and len(cells) == 13 * 16
    assert cells.loc["d1", "e2"].to_dict() == pytest.approx(
        {
            "reports": table[0, 0],
            "expected": stats.contingency.expected_freq(table)[0, 0],
            "drug_total": table[0].sum(),
            "event_total": table[:, 0].sum(),
            "grand_total": 3001,
        }
    )
    listed = cs.expected_from_margins(reports, id=IDS, report_id="case", truncated=1).set_index(IDS)
    pd.testing.assert_frame_equal(listed, cells[cells["reports"] > 0])
    by_sex = cs.expected_from_margins(reports, id=IDS, report_id="case", strata="sex").set_index(
        IDS
    )
    tables = (two_by_two(rows, "d1", "e2") for _, rows in reports.groupby("sex"))
    expected = sum(stats.contingency.expected_freq(one)[0, 0] for one in tables)
    assert by_sex["expected"]["d1", "e2"] == pytest.approx(expected)


def test_the_classical_ratios_are_scipys(fit, reports):
    signals = fit.signals().set_index(IDS)
    for cell in [("d1", "e2"), ("d3", "e7")]:
        row, table = signals.loc[cell], two_by_two(reports, *cell)
        prr = relative_risk(table[0, 0], table[0].sum(), table[1, 0], table[1].sum())
        ror = odds_ratio(table, kind="sample")
        for name, value, known in (("prr", prr.relative_risk, prr), ("ror", ror.statistic, ror)):
            found = row[[name, f"{name}_lower", f"{name}_upper"]].astype(float)
            assert_allclose(found, [value, *known.confidence_interval()])
        # Norén, Hopstadius and Bate also give a close approximation to the ends.
        shape = row["count"] + 0.5
        assert 2 ** row["ic"] == pytest.approx(shape / (row["exposure"] + 0.5))
        assert row["ic025"] == pytest.approx(
            row["ic"] - 3.3 * shape**-0.5 - 2 * shape**-1.5, abs=0.07
        )
        assert row["ic975"] == pytest.approx(
            row["ic"] + 2.4 * shape**-0.5 - 0.5 * shape**-1.5, abs=0.07
        )
    none = signals.loc["rare", "e2"]
    assert none["prr"] == none["ror"] == 0 and np.isnan(none["ror_upper"])


def test_the_drug_is_known_by_its_name_or_else_comes_first(fit, reports, tmp_path):
    def prr(names, order):
        rows = reports.rename(columns=dict(zip(IDS, names, strict=True)))
        cells = cs.expected_from_margins(rows, id=names[::order], report_id="case")
        table = (
            cs.Model("reports ~ 1", cells, expected="expected", id=names[::order], prior="ml")
            .fit()
            .signals()
        )
        return table.set_index(names)["prr"]["d1", "e2"]

    right = fit.signals().set_index(IDS)["prr"]["d1", "e2"]
    assert (
        prr(IDS, -1) == prr(["a", "b"], 1) == prr(["a", "PT"], -1) == right != prr(["a", "b"], -1)
    )
    fit.save(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(cs.load(tmp_path / "fit.nc").signals(), fit.signals())


def test_a_signal_follows_the_rule(fit):
    def found(**rule):
        table = fit.signals(**rule)
        return table.loc[table["signal"], IDS].to_numpy().tolist()

    assert found() == [["d1", "e2"]] and found(min_eb05=10) == [] == found(min_reports=1000)
    assert ["rare", "odd"] in found(min_eb05=0.5, min_reports=1)
    assert ["rare", "odd"] not in found(min_eb05=0.5)
    with pytest.raises(cs.InputError, match="min_eb05 must be"):
        fit.signals(min_eb05=-1)


def test_the_command_and_the_report_rank_by_eb05(reports, tmp_path, capsys):
    reports.to_csv(tmp_path / "in.csv", index=False)
    command = f"fit {tmp_path}/in.csv --report-id case --id drug,event --margins --signals --seed 1"
    command += f" --draws 300 -o {tmp_path}/out.csv"
    assert main(f"{command} --min-reports 5 --report {tmp_path}/out.html".split()) == 0
    said, table = capsys.readouterr().err, pd.read_csv(tmp_path / "out.csv")
    assert table["drug"][table["rate"].idxmax()] == "rare" and "rare" not in said
    assert "Signals: 1 of 208 have an EB05 above 2 and at least 5 reports.\n" in said
    assert "\n  d1 / e2 " in said
    page = (tmp_path / "out.html").read_text()
    assert "1 of 208 pairs is a signal." in page and "<strong>d1 / e2</strong>" in page
    assert main(f"{command} --by sex".split()) == 0 and "Signals: 2 of " in capsys.readouterr().err


def test_faulty_reports(reports):
    with pytest.raises(cs.InputError, match="'case' is empty in row"):
        cs.expected_from_margins(reports.replace(-1, None), id=IDS, report_id="case")
    with pytest.raises(cs.InputError, match="two values of 'sex'"):
        rows = reports.assign(sex=reports.index % 2)
        cs.expected_from_margins(rows, id=IDS, report_id="case", strata="sex")
    with pytest.raises(cs.InputError, match="one of count"):
        cs.expected_from_margins(reports, id=IDS)
