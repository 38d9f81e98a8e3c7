"""What cells, formulas and options mean."""

import json
import subprocess
import sys
from dataclasses import asdict, replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from reading import from_arrays, prepare, prepare_like

import countshrink as cs
from countshrink.data.covariates import Coding
from countshrink.data.formula import quote

pytestmark = pytest.mark.filterwarnings("error::countshrink.errors.CountshrinkWarning")


NO_FLAGS = ("12k", "1.2 M", "3bn", "5 (thousands)", "1O", "9 Sep", "9 dec", "12%")
MARKS = ("*", "Suppressed", "[c]", ":c", "Too few cases", "Value suppressed (<10)", "Not shown")


@pytest.fixture
def frame():
    rng = np.random.default_rng(0)
    return pd.DataFrame(
        {
            "area": [f"a{k}" for k in range(24)],
            "y": rng.poisson(5, 24),
            "pop": rng.integers(500, 5000, 24),
            "x": rng.uniform(1, 2, 24),
            "region": ["north", "east", "south"] * 8,
            "year": [9, 10] * 12,
        }
    )


def table(counts, sizes=None, ids=None, **options):
    sizes = sizes or [100_000 + k for k in range(len(counts))]
    data = pd.DataFrame({"area": ids or list("abcdefgh")[: len(counts)], "y": counts, "pop": sizes})
    return prepare("y ~ 1", data, exposure="pop", id="area", **options)


@pytest.mark.parametrize(
    "cell, bounds",
    [
        *((cell, (0, 4)) for cell in ("<5", "< 5", "less than 5", "<=4", "≤4", "4 or fewer")),
        *((cell, (0, 4)) for cell in ("n<5", "Fewer than 5 cases")),
        *((cell, (1, 9)) for cell in ("1-9", "1 – 9", "1 to 9", *MARKS)),
        *((cell, (100, np.inf)) for cell in ("100+", ">99", ">=100", "≥ 100", "100 or more")),
        ("1,000-2,000", (1000, 2000)),
        ("<1", (0, 0)),
    ],
)
def test_censored_cells(cell, bounds):
    counts = table([3, cell], suppressed="1-9" if cell in MARKS else None)
    assert (counts.lower[1], counts.upper[1]) == bounds
    assert counts.fitted.all()
    assert ("censored" in counts.notes[1]) == (bounds[0] < bounds[1])


@pytest.mark.parametrize("cell", ["9-1", "<0", "<2.5", "about 3", "1-2-3", np.inf, 1j, *NO_FLAGS])
def test_cells_that_are_no_count(cell):
    with pytest.raises(cs.InputError, match="row b"):
        table(np.array([3, cell], dtype=object))


@pytest.mark.parametrize(
    "cell", [None, np.nan, pd.NA, "", " n/a ", "#N/A", "..", -999, "-999.0", "??"]
)
def test_missing_values_keep_their_rows(cell):
    with pytest.warns(
        cs.CountshrinkWarning, match="count in row b; missing exposure in row c"
    ) as w:
        codes = {"-999": -999, "-999.0": -999, "??": "??"}.get(str(cell), ())
        counts = table([3, cell, 4], [900, 800, cell], missing=codes)
    assert len(w) == 1
    assert list(counts.fitted) == [True, False, False]


@pytest.mark.parametrize(
    "flag", ["**", " p", "E", " bep", " (provisional)", "[note 3]", "†", " r*"]
)
def test_a_flag_goes_to_the_note(flag):
    with pytest.warns(cs.CountshrinkWarning, match="without its flag") as caught:
        counts = table([f"1,200{flag}", f"<5{flag}", "450"], ["90000", "80000", f"70000{flag}"])
    assert (list(counts.upper), counts.exposure[2], len(caught)) == ([1200, 4, 450], 70000, 1)
    own = f"flagged {flag.strip()}"
    assert list(counts.notes) == [f"y {own}", f"censored: 0 to 4; y {own}", f"pop {own}"]


@pytest.mark.parametrize("mark", ["--", -1, "", "..", "Few, if any"])
def test_a_users_mark_comes_before_any_other_meaning(mark, tmp_path):
    pd.DataFrame({"y": [30, mark], "n": [9000, 8000]}).to_csv(tmp_path / "t.csv")
    options = {"exposure": "n", "suppressed": "1-9", "suppressed_mark": mark}
    counts = prepare("y ~ 1", tmp_path / "t.csv", **options)
    assert list(counts.upper) == list(prepare_like(counts, tmp_path / "t.csv").upper) == [30, 9]


def test_a_sum_over_strata_is_no_code_and_keeps_its_flags():
    rows = {"a": list("xxyyzz"), "s": list("mf") * 3, "n": [9000, 8000] * 3}
    rows["y"] = ["90*", 9, 99, 1, 2, 5]
    with pytest.warns(cs.CountshrinkWarning):
        counts = prepare("y ~ 1", rows, exposure="n", id="a", strata="s", missing=99)
    assert (counts.lower[0], counts.notes[0], counts.fitted[1]) == (99, "y flagged *", False)


def test_a_dash_may_mean_zero():
    with pytest.warns(cs.CountshrinkWarning) as caught:
        table([3, "-"])
    assert "--zero-mark=-" in str(caught[0].message)


def test_truncation():
    counts = table([3, "<5"], truncated=2)
    assert (counts.lower[1], counts.upper[1], counts.observations.truncated) == (2, 4, 2)
    for cell in (1, "<2"):
        with pytest.raises(cs.InputError, match=r"--truncated 2.*row b"):
            table([3, cell], truncated=2)


def test_fractional_counts():
    assert list(table([3, 4.6], fractional="round").upper) == [3, 5]
    assert table([3, 4.6], fractional="round").notes[1] == "count rounded"
    kept = table([3, 4.6], fractional="keep")
    assert list(kept.lower) == list(kept.upper) == [3, 4.6]
    assert table([0.1 * 3 * 10, 1]).lower[0] == 3


def test_repeats_are_summed_with_their_ranges():
    counts = table([3, 1, "<5"], [100, 200, 400], ["b", "a", "b"], sum_repeats=True)
    assert list(counts.labels) == ["b", "a"]
    assert_array_equal([counts.lower, counts.upper, counts.exposure], [[3, 1], [7, 1], [500, 200]])


@pytest.mark.parametrize("name", ["Total", "GRAND TOTAL:", "Insgesamt", "All areas", ""])
@pytest.mark.parametrize("first", [True, False])
def test_a_total_is_left_out_under_any_name(name, first):
    rows = [("a", 3, 100), ("b", 4, 250), ("c", 5, 300), ("d", 9, 500)]
    rows.insert(0 if first else 4, (name, 21, 1150))
    ids, y, sizes = map(list, zip(*rows, strict=True))
    with pytest.warns(cs.CountshrinkWarning, match="total"):
        assert list(table(y, sizes, ids).labels) == list("abcd")


def test_a_lone_sum_with_a_name_of_its_own_is_refused():
    with pytest.raises(cs.InputError, match=r"row Georgia.*--where.*--keep-totals"):
        table([3, 4, 5, 9, 21], [100, 250, 300, 500, 1150], [*"abcd", "Georgia"])


def test_a_unit_that_only_sounds_like_a_total_is_kept():
    assert len(table([3, 4, 50], [900, 800, 700], ["a", "b", "Total knee replacement"])) == 3
    data = {"y": [9, 8, 7, 1], "coverage": ["Total"] * 3 + ["Partial"]}
    assert len(prepare("y ~ 1", data)) == 4
    assert len(table([30, 4, 5], ids=["Shell", "BP", "Total"])) == 3


@pytest.mark.parametrize(
    "counts, sizes, options, message",
    [
        ([1, 1e12 + 1], None, {}, "limit on counts"),
        ([1, 2], [5, -999], {}, "--missing -999"),
        ([1, 2], [5, 1e-80], {}, "outside the limits"),
        ([None, None], None, {}, "No row can be fitted"),
        ([1, "1-9"], [5, 0], {}, "--skip-zero-exposure.*skip_zero_exposure=True"),
        ([1, 2], None, {"suppressed": "few"}, "not a range"),
        ([1, 2], None, {"truncated": 1.5}, "not a count"),
        ([1, 2], None, {"fractional": "floor"}, "--fractional round"),
        ([1, 2], None, {"expected": "pop"}, "only one of"),
    ],
)
def test_refusals(counts, sizes, options, message):
    with pytest.raises(cs.InputError, match=message):
        table(counts, sizes, **options)


def test_the_largest_count_is_exact():
    assert table([1, "999999999999"]).lower[1] == 10**12 - 1


def test_every_way_to_give_an_exposure(frame):
    frame["logged"] = np.log(frame["pop"])
    for formula, options in [
        ("y ~ 1 + offset(log(pop))", {}),
        ("y ~ offset(logged)", {}),
        ("y ~ offset(np.log(pop / 4)) + offset(log(4 + 0 * x))", {}),
        ("y ~ 1", {"offset": "logged"}),
        ("y ~ 1", {"offset": frame["logged"]}),
        ("y ~ 1", {"exposure": frame["pop"].to_numpy()}),
        ("y ~ 1", {"exposure": (frame["pop"] * 1.0).rename("x")}),
    ]:
        counts = prepare(formula, frame, **options)
        assert_allclose(counts.exposure, frame["pop"], rtol=1e-12)
        assert counts.X.shape == (24, 0)
    with pytest.raises(cs.InputError, match="--exposure pop"):
        prepare("y ~ offset(pop)", frame)


def test_series_never_pair_up_by_position(frame):
    before, shuffled = frame.copy(), frame.sample(frac=1, random_state=0)
    for call, message in [
        (lambda: prepare("y ~ 1", frame, exposure=shuffled["pop"]), "index"),
        (lambda: prepare("y ~ 1", frame, exposure=[1, 2]), "length 2"),
        (lambda: prepare("y ~ 1", frame, id=shuffled["area"]), "index"),
        (lambda: from_arrays(frame["y"], shuffled["pop"]), "index"),
        (lambda: from_arrays(frame["y"], frame["pop"], shuffled[["x"]]), "index"),
        (lambda: from_arrays(frame["y"].to_numpy(), frame["pop"], shuffled["x"]), "index"),
        (lambda: from_arrays([1, 2, 3], [1]), "length 1"),
        (lambda: from_arrays([1, 2, 3], None, np.eye(2)), "length 2"),
        (lambda: from_arrays(np.eye(2)), "shape"),
    ]:
        with pytest.raises(cs.InputError, match=message):
            call()
    assert_array_equal(from_arrays(shuffled["y"], shuffled["pop"]).labels, shuffled.index)
    pd.testing.assert_frame_equal(frame, before)


def test_ids(frame):
    assert list(prepare("y ~ 1", frame).ids) == ["unit"]
    assert prepare("y ~ 1", frame.set_index("area")).labels[1] == "a1"
    assert prepare("y ~ 1", frame.set_index("area"), id="area").labels[1] == "a1"
    assert prepare("y ~ 1", frame.set_index("region")).labels[1] == 1
    assert prepare("y ~ 1", frame, id=["area", "year"]).labels[1] == "a1 / 10"


def test_categories_are_coded_as_formulaic_codes_them(frame):
    plain = prepare("y ~ x + region + C(year) - 1", frame)
    assert plain.covariates == ("x", "region[T.north]", "region[T.south]", "year[T.10]")
    assert_array_equal(plain.X, prepare("y ~ 0 + I(x) + region + C(year)", frame).X)
    frame["region"] = pd.Categorical(frame["region"], ["south", "west", "north", "east"])
    assert prepare("y ~ region", frame).covariates == ("region[T.north]", "region[T.east]")


def test_plain_columns_do_not_import_formulaic():
    code = (
        "import sys, countshrink as cs\n"
        "cs.Model('y ~ x + g + offset(log(n))', "
        "dict(y=[1, 2, 3, 5], x=[1, 5, 2, 7], g=list('abab'), n=[90] * 4))\n"
        "sys.exit('formulaic' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


@pytest.mark.parametrize("name", ["a b", "log(x)", "a+b", "x`y", "1", "50%", "it's ~ (odd", "`"])
def test_a_quoted_name_is_only_a_name(frame, name):
    counts = prepare(f"y ~ {quote(name)}", frame.rename(columns={"x": name}))
    assert counts.covariates == (name,)
    assert_array_equal(counts.X[:, 0], frame["x"])


@pytest.mark.parametrize(
    "formula, change, message",
    [
        ("y ~ x + z", lambda f: 7, "'z' is constant"),
        ("y ~ z", lambda f: "same", "'z' is constant"),
        ("y ~ x + year + z", lambda f: 1e6 * f.x + 3, "'x', 'z' are collinear"),
        ("y ~ region + z", lambda f: f.region == "east", "south.*'z' are collinear"),
        (
            "y ~ z",
            lambda f: f.x.astype(object).mask(f.index == 2, "1.2 km"),
            "row 2.*--categorical",
        ),
        ("y ~ log(z)", lambda f: f.x.mask(f.index == 2, 0), "undefined.*row 2"),
        ("y ~ x + z", lambda f: f.area, "too few"),
        ("y ~ z", lambda f: pd.Timestamp(0), "Turn it into a number"),
        ("y ~ scale(regoin)", lambda f: 0, "Did you mean 'region'"),
        ("y ~ x + (x | region)", lambda f: 0, r"A group is written \(1 \| column\)"),
        ("y ~ x +", lambda f: 0, "no term"),
        ("y", lambda f: 0, "not a formula"),
    ],
)
def test_covariates_that_cannot_be_fitted(frame, formula, change, message):
    with pytest.raises(cs.InputError, match=message):
        prepare(formula, frame.assign(z=change(frame)))


def test_limits_on_covariates_and_levels():
    data = pd.DataFrame({"y": 1, "g": np.arange(600) % 201})
    for formula in ("y ~ C(g)", "y ~ C(g, Sum)"):
        with pytest.raises(cs.InputError, match="limit"):
            prepare(formula, data)
    with pytest.raises(cs.InputError, match="limit is 200"):
        from_arrays(data["y"], X=np.ones((600, 201)))


@pytest.mark.parametrize("formula", ["y ~ x + region", "y ~ scale(x) + region"])
def test_a_row_with_a_missing_covariate_is_kept(frame, formula):
    frame.loc[1, "x"], frame.loc[2, "region"] = np.nan, None
    with pytest.warns(cs.CountshrinkWarning, match="missing covariate in rows 1, 2"):
        counts = prepare(formula, frame)
    assert_array_equal(counts.observations.X, prepare(formula, frame.dropna()).X)


def test_warnings_about_the_model(frame):
    towns = pd.DataFrame({"y": 1, "x": [1e6, *range(900)]})
    with pytest.warns(cs.CountshrinkWarning, match="'x' is 30 deviations out in row 0"):
        prepare("y ~ x", towns)
    frame = frame.assign(patients=frame.y * 6 + 5, log_pop=frame.x)
    with pytest.warns(cs.CountshrinkWarning, match="not rare"):
        prepare("y ~ 1", frame, exposure="patients")
    with pytest.raises(cs.InputError, match="--offset log_pop"):
        prepare("y ~ 1", frame, exposure="log_pop")
    prepare("y ~ 1", frame, exposure="patients", recurrent=True)
    prepare("y ~ 1", frame, expected="patients")


@pytest.mark.parametrize(
    "terms",
    [
        "x + region + C(year)",
        "scale(x) * region",
        "poly(x, 2) + C(year, Sum)",
        "bs(x, df=4) + C(region, contr.treatment('south'))",
        "center(log(x)) + C(x > 1.5)",
        "cr(x, df=4) * C(year)",
        "cc(x, df=4) + C(region, contr.SAS)",
        "cr(x, df=3, constraints='center') + C(region, contr.helmert)",
        "bs(x, df=5, include_intercept=True) + C(region, contr.diff)",
        "standardize(x) + C(region, contr.poly)",
        "C(region, contr.custom({'a': [1, 0, -1], 'b': [0, 1, -1]}))",
    ],
)
def test_one_new_row_is_read_as_the_old_ones_were(frame, terms):
    counts = prepare(f"y ~ {terms}", frame, exposure="pop", id="area")
    coding = json.loads(json.dumps(asdict(counts.coding), allow_nan=False))
    stored = replace(counts, coding=Coding(**coding))
    new = prepare_like(stored, frame.iloc[[5]])
    assert_allclose(new.X[0], counts.X[5], rtol=1e-12)
    assert (new.labels[0], new.lower[0], new.covariates) == ("a5", frame.y[5], counts.covariates)
    forecast = prepare_like(stored, frame.iloc[[5]].drop(columns=["y", "area"]))
    assert_array_equal(forecast.X, new.X)
    assert np.isnan(forecast.lower[0]) and forecast.exposure[0] == frame["pop"][5]


@pytest.mark.parametrize("spline", ["cr", "cc"])
def test_a_spline_loses_only_what_the_intercept_has(frame, spline):
    from formulaic import model_matrix

    whole = model_matrix(f"0 + {spline}(x, df=4)", frame).to_numpy()
    ours = np.column_stack([np.ones(24), prepare(f"y ~ {spline}(x, df=4)", frame).X])
    assert ours.shape == whole.shape
    assert_allclose(ours @ np.linalg.lstsq(ours, whole)[0], whole, atol=1e-10)


@pytest.mark.parametrize("terms", ["region + C(year)", "region + scale(x) + C(year)"])
@pytest.mark.parametrize("change", [{"region": "west"}, {"year": 11}])
def test_an_unseen_level_is_refused(frame, terms, change):
    with pytest.raises(cs.InputError, match=r"level|categor"):
        prepare_like(prepare(f"y ~ {terms}", frame), frame.assign(**change))


@pytest.mark.parametrize("key", ["expression", "offset_expressions"])
@pytest.mark.parametrize(
    "term",
    [
        "open('ran', 'w')",
        "np.save('ran', x)",
        "x.to_csv('ran')",
        "{x.__class__}",
        "{[k for k in x]}",
        "{(lambda: x)()}",
        "scale(x, _state=x)",
        "scale(x, center='a\"b')",
        "I(x + 9 ** 9 ** 9)",
    ],
)
def test_a_stored_term_cannot_run_code(frame, tmp_path, monkeypatch, key, term):
    monkeypatch.chdir(tmp_path)
    counts = prepare("y ~ scale(x)", frame)
    formula = replace(counts.spec.formula, **{key: term if key == "expression" else [term]})
    counts = replace(counts, spec=replace(counts.spec, formula=formula))
    with pytest.raises(cs.InputError, match="which a formula cannot"):
        prepare_like(counts, frame)
    assert not list(tmp_path.iterdir())
