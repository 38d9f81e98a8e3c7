"""Small maps and panels with known truths."""

import numpy as np
import pandas as pd


def grid_pairs(width, height, prefix="u"):
    """The neighbours of a grid's cells, each pair once."""
    cells = np.array([f"{prefix}{k}" for k in range(width * height)]).reshape(height, width)
    across = np.column_stack([cells[:, :-1].ravel(), cells[:, 1:].ravel()])
    down = np.column_stack([cells[:-1].ravel(), cells[1:].ravel()])
    return pd.DataFrame(np.vstack([across, down]), columns=["a", "b"])


def with_islands(pairs, *islands):
    """A table of pairs in which each island is paired with itself."""
    return pd.concat([pairs, pd.DataFrame({"a": islands, "b": islands})], ignore_index=True)


def hill(side=10, expected=40.0, seed=0):
    """A grid whose first corner is high. ``truth`` is each cell's relative risk."""
    rng, (down, across) = np.random.default_rng(seed), np.divmod(np.arange(side**2), side)
    truth = np.exp(0.9 * np.exp(-(down**2 + across**2) / 14))
    data = {"id": [f"u{k}" for k in range(side**2)], "y": rng.poisson(expected * truth) * 1.0}
    return pd.DataFrame(data | {"e": expected, "truth": truth}), grid_pairs(side, side)


def panel(units=24, years=(2000, 2001, 2002, 2004, 2005, 2008, 2009, 2010), seed=0):
    """Rates that rise by 4% a year, in u0 by 12%, with a spike in u5 in 2005."""
    rng = np.random.default_rng(seed)
    unit, year = np.repeat(np.arange(units), len(years)), np.tile(years, units)
    growth = np.log(np.where(unit == 0, 1.12, 1.04))
    truth = 0.002 * np.exp(rng.normal(0, 0.3, units)[unit] + growth * (year - 2005))
    truth *= np.where((unit == 5) & (year == 2005), 2.5, 1)
    data = {"id": [f"u{k}" for k in unit], "year": year, "y": rng.poisson(50_000 * truth)}
    return pd.DataFrame(data | {"people": 50_000, "truth": truth})
