"""Reports that several browsers and programs open."""

import warnings

import numpy as np
import pandas as pd
import pytest

import countshrink as cs

#: Neighbours in the east, whose rate is doubled in every year.
EAST = ["Pitt", "Greene", "Lenoir", "Wayne", "Wilson", "Edgecombe"]


@pytest.fixture(scope="session")
def yearly(tmp_path_factory):
    """North Carolina over five years, with that cluster and an outbreak in Wake in 2003.

    Its report has the fit alone. The next year is left to monitor, with an outbreak in Ashe.
    """
    counties = cs.datasets.nc_sids(geometry=True)
    rows = pd.DataFrame(counties[["county"]]).merge(
        pd.DataFrame({"year": range(2001, 2007)}), how="cross"
    )
    ratio = np.where(rows["county"].isin(EAST), 2.0, 1.0) * 1.1 ** (rows["year"] - 2001)
    for county, year in (("Wake", 2003), ("Ashe", 2006)):
        ratio[(rows["county"] == county) & (rows["year"] == year)] *= 4
    rows = rows.assign(deaths=np.random.default_rng(0).poisson(30 * ratio), people=30_000)
    earlier, later = rows[rows["year"] < 2006], rows[rows["year"] == 2006]
    columns = {"exposure": "people", "id": "county", "time": "year", "spatial": counties}
    path = tmp_path_factory.mktemp("yearly") / "yearly.html"
    with warnings.catch_warnings(action="ignore"):
        fit = cs.Model("deaths ~ 1", earlier, **columns).fit(draws=200, chains=2, random_seed=1)
        fit.report(path, places=counties, per=1000)
    return fit, path, later
