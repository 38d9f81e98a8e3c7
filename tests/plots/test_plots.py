"""What the plots draw, read back from their axes."""

import geopandas
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy import stats
from shapely import box

import countshrink as cs
from countshrink.plots.funnels import funnel_limits
from countshrink.plots.places import join

pytestmark = pytest.mark.filterwarnings("ignore:Not converged", "ignore:Left out")
SHORT = {"draws": 200, "chains": 2, "cores": 1, "random_seed": 1}


@pytest.fixture
def ax():
    return Figure().subplots()


@pytest.fixture(scope="module")
def grid():
    """A 6 by 6 grid whose rate rises to the east, and an island."""
    x, y = np.append(np.arange(36) // 6, 9), np.append(np.arange(36) % 6, 0)
    cases = np.random.default_rng(1).poisson(5 * 1.6 ** np.minimum(x, 5)).astype(object)
    cases[:3] = [0, "1-4", None]
    columns = {"fips": [f"{1001 + k:05d}" for k in range(37)], "cases": cases, "people": 5000.0}
    return geopandas.GeoDataFrame(columns | {"x": x, "y": y}, geometry=box(x, y, x + 1, y + 1))


@pytest.fixture(scope="module")
def fit(grid):
    return cs.Model("cases ~ 1", grid, exposure="people", id="fips", prior="pg").fit(**SHORT)


def marks(ax):
    named = [c for c in ax.collections if c.get_label() in ("Unit", "Hotspot", "Censored")]
    return {c.get_label(): np.asarray(c.get_offsets()) for c in named}


@pytest.mark.parametrize("plot", ["shrinkage", "funnel"])
def test_every_fitted_unit_is_in_view_zeros_included(fit, ax, plot):
    assert getattr(cs.plots, plot)(fit, ax=ax) is ax
    points = np.vstack(list(marks(ax).values()))
    place = ax.transAxes.inverted().transform(ax.transData.transform(points))
    assert len(points) == 36 and (points == 0).sum() == 1
    assert ((place > 0) & (place < 1)).all()
    assert len(marks(ax)["Censored"]) == 1
    assert ax.get_title("right") == "Flags are against a typical unit\nNot shown: 1 not fitted"


def test_shrinkage_draws_the_table_in_the_users_terms(fit, ax):
    cs.plots.shrinkage(fit, per=1000, ax=ax)
    assert_allclose(marks(ax)["Hotspot"], fit.hotspots(per=1000)[["raw_rate", "rate"]])
    assert ax.get_xlabel() == "Raw cases per 1,000 people"


def test_funnel_limits_are_the_negative_binomials():
    prior = cs.PG(alpha=4, beta=2)
    fit = cs.Model.from_arrays([1, 5, 3], [1, 2, 3], prior=prior).fit(baseline=2.0, **SHORT)
    sizes, probs = np.array([10.0, 50, 400]), np.array([0.025, 0.975])
    exact = stats.nbinom.ppf(probs[:, None], 4, 4 / (4 + sizes))
    # Half a count for the smoothing, and four Monte Carlo errors.
    assert_allclose(funnel_limits(fit.result, sizes, probs) * sizes, exact, atol=0.5, rtol=0.03)


def test_funnel_allows_for_covariates(ax):
    rng = np.random.default_rng(2)
    x = rng.normal(size=500)
    y = rng.poisson(30 * np.exp(x) * rng.gamma(20, 1 / 20, 500))
    cs.plots.funnel(cs.Model.from_arrays(y, X=x, prior="pg").fit(**SHORT), ax=ax)
    size, ratio = np.vstack(list(marks(ax).values())).T
    upper, lower = (np.interp(size, *line.get_data()) for line in ax.lines[:2])
    assert abs(np.mean((ratio > upper) | (ratio < lower)) - 0.05) < 0.03
    assert np.median(upper) < 2


def test_intervals_pair_fits_by_id(fit, grid, ax):
    other = cs.Model("cases ~ 1", grid[:2:-1], exposure="people", id="fips", prior="ml").fit()
    ids = ["01030", "01010"]
    cs.plots.intervals({"pg": fit, "ml": other}, ids, value="rate", ax=ax)
    assert [label.get_text() for label in ax.get_yticklabels()] == ids
    for line, one in zip(ax.lines, (fit, other), strict=True):
        assert_allclose(line.get_xdata(), one.table().set_index("fips").loc[ids, "rate"])
    with pytest.raises(cs.InputError, match="nowhere"):
        cs.plots.intervals(fit, ["nowhere"], ax=ax)


@pytest.mark.parametrize("plot", ["intervals", "ranks"])
def test_the_highest_unit_comes_first(fit, ax, plot):
    getattr(cs.plots, plot)(fit, top=3, ax=ax)
    assert ax.get_yticklabels()[0].get_text() == fit.table().set_index("fips")["rate"].idxmax()


def test_rootogram_has_the_checks_bins(grid, ax):
    fit = cs.Model("cases ~ 1", grid[3:].assign(cases=range(0, 340, 10)), prior="pg").fit(**SHORT)
    table = fit.check().rootogram
    cs.plots.rootogram(fit, ax=ax)
    assert_allclose([bar.get_height() for bar in ax.patches], table["observed"])
    assert ax.get_xlabel() == f"cases, in bins of {table['width'][0]}"


def test_map_joins_by_id_and_not_by_position(fit, grid, ax):
    cs.plots.map(fit, pd.DataFrame(grid[::-1]), "rate", xy=("x", "y"), ax=ax)
    blank, coloured = (np.asarray(c.get_offsets()) for c in ax.collections[:2])
    assert blank.tolist() == [[0, 2]]
    rates = fit.table()["rate"].set_axis(pd.MultiIndex.from_frame(grid[["x", "y"]]))
    assert rates[[tuple(point) for point in coloured]].is_monotonic_increasing


def test_a_name_is_on_its_own_shape_or_joined_to_a_point_within_it():
    shapely, geopandas = map(pytest.importorskip, ("shapely", "geopandas"))
    hollow = shapely.box(0, 0, 9, 9) - shapely.box(0.3, 0.3, 8.7, 8.7)  # Its middle is not in it.
    shapes = {"rim": hollow, "wide": shapely.box(1, 1, 8, 4), "low": shapely.box(1, 5, 8, 8)}
    model = cs.Model.from_arrays([90, 90, 5], expected=[9.0] * 3, id=list(shapes), prior="ml")
    places = geopandas.GeoDataFrame({"unit": list(shapes)}, geometry=list(shapes.values()))
    names = {text.get_text(): text for text in cs.plots.map(model.fit(), places).texts}
    assert names["rim"].arrow_patch and not names["wide"].arrow_patch
    assert all(shapes[name].contains(shapely.Point(text.xy)) for name, text in names.items())


def test_ids_that_do_not_match_are_reported(fit, grid, ax):
    with pytest.raises(cs.InputError, match=r"'01001' in the fit looks like '1001'.*zfill\(5\)"):
        cs.plots.map(fit, grid.astype({"fips": float}), ax=ax)
    with pytest.warns(cs.CountshrinkWarning, match=r"1 in the fit but not on the map \('01001'\)"):
        cs.plots.map(fit, grid[1:].rename(columns={"fips": "code"}), on="code", ax=ax)
    numbered = cs.Model.from_arrays([1, 2, 3], id=[7, 8, 9]).counts
    assert join(numbered, pd.DataFrame({"unit": [9.0, 7.0, 8.0]}), None, np.arange(3)).tolist() == [
        2,
        0,
        1,
    ]


def test_morans_i_matches_its_formula_with_the_island_joined(fit, grid, ax):
    result = cs.plots.morans_i(fit, grid)
    points = grid[["x", "y"]].to_numpy()[fit.model.counts.fitted]
    weights = (np.abs(points[:, None] - points).max(2) == 1).astype(float)
    shore = points.tolist().index([5, 0])
    weights[-1, shore] = weights[shore, -1] = 1
    z = stats.zscore(stats.norm.ppf(fit.check().pit))
    assert_allclose(result["I"], z @ (weights @ z / weights.sum(1)) / (z @ z))
    assert result["islands"] == 1 and result["units"] == 36 and result["p_value"] < 1e-4
    line = cs.plots.moran(fit, grid, ax=ax).lines[0]
    assert_allclose(np.polyfit(*line.get_data(), 1)[0], result["I"])


@pytest.mark.parametrize("plot", ["shrinkage", "funnel"])
def test_masked_rows_are_not_drawn(fit, ax, plot):
    getattr(cs.plots, plot)(fit, mask_below=10, ax=ax)
    assert sum(map(len, marks(ax).values())) == (fit.table()["count"] >= 10).sum()


@pytest.mark.parametrize("width", [3, 6])
@pytest.mark.parametrize("ends", [(0, 1e-9, 1e6), (1e3, 9e6), (0, 0.002, 0.3)])
def test_tick_labels_never_overprint(ends, width):
    from matplotlib.figure import Figure

    from countshrink.plots.style import log_axis

    ax = Figure((width, 2), layout="constrained").subplots()
    log_axis(ax, "x", ends)
    ax.figure.draw_without_rendering()
    boxes = [label.get_window_extent() for label in ax.get_xticklabels()]
    assert len(boxes) > 1 and all(box.count_overlaps(boxes) == 1 for box in boxes)


@pytest.mark.filterwarnings("ignore::countshrink.errors.CountshrinkWarning")
@pytest.mark.parametrize("prior", ["pg", "igeh"])
def test_flagged_units_are_named_and_the_legend_has_only_what_is_in_sight(prior):
    from matplotlib.figure import Figure

    model = cs.Model(
        "deaths74 ~ 1", cs.datasets.nc_sids(), exposure="births74", id="county", prior=prior
    )
    fit = model.fit(draws=200, random_seed=1)
    surest = fit.hotspots().nlargest(15, "rr_lower")["county"]
    for draw in (cs.plots.shrinkage, cs.plots.funnel):
        ax = draw(fit, ax=Figure((6, 4.2)).subplots())
        names = [text.get_text() for text in ax.texts]
        assert set(surest[:3]) <= set(names) <= set(surest)
    limits = [line for line in ax.lines if "limit" in line.get_label()]
    assert limits and all((line.get_ydata() < ax.get_ylim()[1]).any() for line in limits)
    assert ("99.8% limits" in [line.get_label() for line in limits]) == (prior == "pg")
