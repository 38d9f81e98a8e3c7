"""The priors by name."""

from __future__ import annotations

from countshrink.errors import InputError
from countshrink.models.eh import EH
from countshrink.models.empirical import KW, ML, GHEmpirical
from countshrink.models.geh import GEH
from countshrink.models.gh import GH
from countshrink.models.ig import IG
from countshrink.models.ig_mean import IGMean
from countshrink.models.igeh import IGEH
from countshrink.models.pg import PG
from countshrink.models.prior import Prior
from countshrink.models.tpb import TPB

DEFAULT = "igeh"

PRIORS: dict[str, type[Prior]] = {
    prior.name: prior
    for prior in (
        IGEH,
        PG,
        IG,
        EH,
        GH,
        IGMean,
        TPB,
        GEH,
        GHEmpirical,
        KW,
        ML,
    )
}


def get_prior(prior: str | Prior | type[Prior]) -> Prior:
    """The prior that a name, a class or an object stands for."""
    if isinstance(prior, Prior):
        return prior
    if isinstance(prior, type) and issubclass(prior, Prior):
        return prior()
    if isinstance(prior, str) and prior.lower() in PRIORS:
        return PRIORS[prior.lower()]()
    raise InputError(f"There is no prior {prior!r}. Choose from {', '.join(PRIORS)}.")
