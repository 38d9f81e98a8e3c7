"""Which unit each place on a separate map belongs to."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from countshrink.common.frames import geometry_name
from countshrink.common.messages import listing, shown
from countshrink.data.placing.geometry import touching
from countshrink.errors import InputError
from countshrink.models.terms.graph import Graph
from countshrink.read.columns import codes_of, names_in, read_ids
from countshrink.read.ids import column_of_ids, id_text, numbers_rows, spelled_like
from countshrink.read.names import candidates


def ids_on_map(
    places: pd.DataFrame, names: Sequence[str], units: np.ndarray | pd.Index
) -> np.ndarray:
    """Each place's id from the columns ``names``, written as those of the ``units`` are."""
    if len(names) == 1 and not candidates(names_in(places), names[0]):
        names = [column_of_ids(places, names[0], units, "map") or names[0]]
    ids = spelled_like(id_text(read_ids(places, names)), units)
    _refuse_namesakes(places, ids, pd.Index(units))
    return ids


def _refuse_namesakes(places: pd.DataFrame, ids: np.ndarray, units: pd.Index) -> None:
    """Refuse a unit's shapes that lie apart and are described differently, where most have one."""
    shape = geometry_name(places)
    shapes_of = pd.Series(ids).value_counts()
    repeated = shapes_of.index[(shapes_of > 1) & shapes_of.index.isin(units)]
    if shape is None or not 0 < len(repeated) < len(shapes_of) / 2:
        return
    import geopandas

    # Areas, lengths and row numbers differ between the parts of one place too.
    described = [
        name
        for name, values in places.items()
        if name != shape and values.dtype.kind != "f" and not numbers_rows(values)
    ]
    for id in repeated:
        own = places[ids == id]
        if not (differing := [name for name in described if codes_of(own[name]).any()]):
            continue
        links = touching(geopandas.GeoSeries(own[shape].array), np.arange(len(own)))
        if len(Graph(len(own), links[links[:, 0] < links[:, 1]]).piece_sizes) > 1:
            raise InputError(
                f"{len(own)} shapes are called '{shown(id)}'. They lie apart, and differ in "
                f"{listing(differing)}. If they are different places, use an id that tells them "
                "apart. If they are one, merge them into one feature."
            )
