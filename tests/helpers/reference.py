"""Compare a posterior with exact values, from a folder with data/ and reference/."""

import arviz as az
import numpy as np
import pandas as pd

import countshrink as cs
from countshrink.models.observations import Observations

#: Each file's id, count, exposure and covariates.
COLUMNS = {
    "simulated": ("unit", "y", "exposure", ["x"]),
    "authors_example": ("unit", "y", "eta", []),
    "scotland_lip": ("district", "cases", "expected", ["aff"]),
    "tokyo": ("town", "crimes", "area", ["popden", "dpopden", "forpden", "single_hh", "stau_len"]),
}
LEAST_ESS = 400


def load(folder, name):
    """A data set as (Observations, unit labels, covariate names)."""
    unit, count, exposure, covariates = COLUMNS[name]
    frame = pd.read_csv(folder / "data" / f"{name}.csv")
    y = frame[count].to_numpy(float)
    data = Observations(y, y, frame[exposure].to_numpy(float), frame[covariates].to_numpy(float))
    return data, frame[unit].tolist(), list(covariates)


def assert_agrees(posterior, folder, name, prior):
    """Assert that every mean is within Monte Carlo error of the reference, and return the figures.

    ``posterior`` maps names to draws shaped (chain, draw, ...), with units in the file's order.
    """
    table = pd.read_csv(folder / "reference" / f"{name}.csv")
    exact = table[table.prior == prior].set_index("parameter")
    _, units, covariates = load(folder, name)
    draws = {k: np.asarray(posterior[k]) for k in ("alpha", "beta", "gamma") if k in exact.index}
    for variable, labels in (("coef", covariates), ("lam", units)):
        values = np.asarray(posterior[variable]) if labels else None
        draws |= {f"{variable}[{label}]": values[..., i] for i, label in enumerate(labels)}
    assert set(draws) == set(exact.index) - {"elpd_loo", "reference_ess"}

    reference_ess = exact.loc["reference_ess", "mean"]
    exact = exact.loc[list(draws)]
    ess = pd.Series({k: float(az.ess(v, method="mean")) for k, v in draws.items()})
    mean = pd.Series({k: v.mean() for k, v in draws.items()})
    spread = pd.Series({k: v.std() for k, v in draws.items()}) / exact["sd"]
    z = (mean - exact["mean"]) / (exact["sd"] * np.sqrt(1 / ess + 1 / reference_ess))
    is_unit = z.index.str.startswith("lam[")
    figures = {
        "least_ess": float(ess.min()),
        "largest_hyper_z": float(z[~is_unit].abs().max()),
        "largest_z": float(z.abs().max()),
        "rms_z": float(np.sqrt((z**2).mean())),
        "median_sd_ratio": float(spread.median()),
    }
    assert np.isfinite(z).all(), figures
    assert figures["least_ess"] >= LEAST_ESS, (ess.idxmin(), figures)
    assert figures["largest_hyper_z"] < 4, (z[~is_unit].to_dict(), figures)
    # Among thousands of units some pass four errors by chance, so bound the bulk and cap the worst.
    assert figures["largest_z"] < 5.5, (z.abs().idxmax(), figures)
    # Units share the hyperparameters' error, so their z values are not independent.
    assert figures["rms_z"] < (2 if covariates else 1.5), figures
    assert abs(figures["median_sd_ratio"] - 1) < 4 / np.sqrt(2 * ess.median()), figures
    return figures


def paper_model(folder, name, prior):
    """The model that the exact values are for."""
    data, _, covariates = load(folder, name)
    X = pd.DataFrame(data.X, columns=covariates) if covariates else None
    return cs.Model.from_arrays(data.lower, data.exposure, X, prior=prior, hyperpriors="paper")
