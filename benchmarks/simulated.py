"""Simulated stand-ins for the public data sets, with their sizes and their columns."""

from __future__ import annotations

from pathlib import Path

import numpy as np
import pandas as pd

import countshrink as cs
from countshrink.models.terms.graph import Graph

TOKYO_COVARIATES = ["popden", "dpopden", "forpden", "single_hh", "stau_len"]


def _counts(rng: np.random.Generator, expected: np.ndarray, shape: float) -> np.ndarray:
    """Gamma rates with this shape, and one unit in twenty at five times its rate."""
    size = len(expected)
    rates = rng.gamma(shape, 1 / shape, size) * np.where(rng.random(size) < 0.05, 5, 1)
    return rng.poisson(expected * rates)


def _grid(rng: np.random.Generator, name: str, width: int, height: int) -> tuple:
    """A grid's cells with their squares, its pairs of neighbours, and a smooth log risk."""
    import geopandas
    import shapely

    cells = np.arange(width * height).reshape(height, width)
    across, down = cells.ravel() % width / 100, cells.ravel() // width / 100
    links = np.vstack(
        [
            np.column_stack([a.ravel(), b.ravel()])
            for a, b in [(cells[:, :-1], cells[:, 1:]), (cells[:-1], cells[1:])]
        ]
    )
    squares = shapely.box(across, down, across + 0.01, down + 0.01)
    places = geopandas.GeoDataFrame(
        {name: cells.ravel()}, geometry=shapely.set_precision(squares, 0.01), crs=4326
    )
    return (
        places,
        pd.DataFrame(links, columns=["from", "to"]),
        Graph(cells.size, links).draw(rng, 1)[0],
    )


def _write_maps(folder: Path, rng: np.random.Generator) -> None:
    tracts, pairs, surface = _grid(rng, "tract", 45, 46)
    children = rng.lognormal(6.2, 0.6, len(tracts)).round()
    injuries = rng.poisson(0.011 * children * rng.lognormal(0.5 * surface, 0.6))
    tracts.assign(children=children, injuries=injuries).to_file(folder / "nyc_injuries.geojson")
    pairs.to_csv(folder / "nyc_neighbours.csv", index=False)

    towns, pairs, surface = _grid(rng, "town", 89, 89)
    towns = pd.DataFrame({"town": towns["town"], "expected": rng.lognormal(1, 1.7, len(towns))})
    pairs.to_csv(folder / "spain_neighbours.csv", index=False)
    years = towns.merge(pd.DataFrame({"year": range(1991, 2016)}), "cross")
    years["expected"] /= 8
    for name, rows in (("spain_colorectal.csv", towns), ("spain_lung_years.csv.gz", years)):
        deaths = rng.poisson(rows["expected"] * rng.lognormal(0.1 * surface[rows["town"]], 0.05))
        rows.assign(deaths=deaths).to_csv(folder / name, index=False)

    counties, _, surface = _grid(rng, "county", 8, 11)
    counties.to_file(folder / "ohio_counties.geojson")
    levels = {"county": range(88), "year": range(1968, 1989), "sex": [*"FM"], "race": [*"AB"]}
    rows = pd.MultiIndex.from_product(levels.values(), names=levels).to_frame(index=False)
    rows["population"] = rng.lognormal(9.6, 1, 88).round()[rows["county"]]
    log_risk = 0.2 * surface[rows["county"]] + 0.03 * (rows["year"] - 1978)
    rows["deaths"] = rng.poisson(5e-4 * rows["population"] * np.exp(log_risk))
    rows.to_csv(folder / "ohio_lung.csv", index=False)


def write_stand_ins(folder: Path) -> None:
    """A file for each data set. North Carolina's is the real one, which is bundled."""
    rng = np.random.default_rng(0)
    eta = rng.uniform(1, 5, 200)
    expected, aff = rng.lognormal(1.8, 0.9, 56), rng.uniform(0, 0.24, 56)
    at_risk = rng.lognormal(10, 1.1, 159).round()
    area, X = rng.lognormal(-1.7, 0.6, 2855), rng.normal(size=(2855, 5))
    crimes = _counts(rng, 12 * area * np.exp(X @ [0.2, 0.3, 0.1, 0.2, 0.0]), 2)
    drugs, events = rng.lognormal(0, 1, 8), rng.lognormal(0, 1.5, 1328)
    drugs[-1] = 2000
    pairs = {"drug": [*"ABCDEFG", "Other_drugs"], "event": range(len(events))}
    reports = pd.MultiIndex.from_product(pairs.values(), names=pairs).to_frame(index=False)
    tables = {
        "authors_example": {"y": _counts(rng, eta, 2), "eta": eta},
        "scotland_lip": {
            "cases": _counts(rng, expected * np.exp(6 * aff - 0.6), 4),
            "expected": expected,
            "aff": aff,
        },
        "georgia_mortality": {"deaths": _counts(rng, 0.004 * at_risk, 25), "at_risk": at_risk},
        "tokyo": {"town": range(2855), "crimes": crimes, "area": area}
        | dict(zip(TOKYO_COVARIATES, X.T, strict=True)),
        "faers_gadolinium": reports.assign(
            reports=_counts(rng, np.outer(drugs, events).ravel(), 2)
        ),
        "nc_sids": cs.datasets.nc_sids(),
    }
    people = np.ceil(rng.lognormal(11.3, 1.1, (67, 1)) * rng.dirichlet([53, 27, 9, 11], 67))
    tables["penn_lung_strata"] = {
        "county": np.arange(67).repeat(4),
        "age": ["<40", "40-59", "60-69", "70+"] * 67,
        "cases": np.round(people * [1e-5, 6e-4, 2.6e-3, 4e-3]).ravel(),
        "population": people.ravel(),
    }
    for name, table in tables.items():
        pd.DataFrame(table).to_csv(folder / f"{name}.csv", index=False)
    _write_maps(folder, rng)
