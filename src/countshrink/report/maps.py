"""The map's shapes, and what each sheet can show on them. ``map.js`` draws them."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib import colors

from countshrink.common.arrays import Array, Mask
from countshrink.data.placing.geometry import locate
from countshrink.decisions.contrasts import standing_out
from countshrink.plots.places import join
from countshrink.plots.spatial import colour_scale
from countshrink.report.payload import Payload, numbers
from countshrink.report.sheets import Sheet
from countshrink.report.subject import Subject

#: The map's longer side, in the whole numbers that give places on it.
_SIZE = 100_000
#: An outline strays by at most this share of its shape's width, or of a screen's.
_OF_A_SHAPE, _OF_THE_MAP = 0.02, 0.0003
_SHADES = 33


def _paths(shapes: Any) -> list[str]:
    """As SVG writes them, by steps. One with no area is empty, and is drawn as a point."""
    import shapely

    west, south, east, north = shapely.bounds(shapes).T
    tolerance = np.minimum(
        _OF_A_SHAPE * np.minimum(east - west, north - south), _OF_THE_MAP * _SIZE
    )
    simple = shapely.simplify(shapes, np.nan_to_num(tolerance))
    parts, shape_of = shapely.get_parts(simple, return_index=True)
    rings, part_of = shapely.get_rings(parts, return_index=True)
    paths = [""] * len(shapes)
    for ring, shape in zip(rings, shape_of[part_of], strict=True):
        points = np.rint(shapely.get_coordinates(ring)).astype(int)[:-1]
        steps = " ".join(map(str, np.diff(points, axis=0).ravel().tolist()))
        paths[shape] += f"M{points[0, 0]} {points[0, 1]}l{steps}z"
    return paths


def geometry(
    rows: Sheet, places: pd.DataFrame, on: str | Sequence[str] | None, xy: tuple[str, str] | None
) -> dict[str, Any]:
    """Each place's unit or -1, a point within it, and any outline and its box. North is up."""
    located = locate(places, xy)
    at = join(rows.counts, places, on, np.unique(rows.unit_of, return_index=True)[1])
    kept = np.isfinite(located.points).all(1)
    anchors = located.anchors[kept]
    boxes = (
        np.tile(anchors, 2) if located.shapes is None else located.shapes.bounds.to_numpy()[kept]
    )
    (west, south), (east, north) = boxes[:, :2].min(0), boxes[:, 2:].max(0)
    stretch = np.array([1, -located.aspect])
    extent = np.array([east - west, (north - south) * located.aspect])
    scale = _SIZE / (extent.max() or 1)

    def on_page(points: Array) -> Array:
        return (points - [west, north]) * stretch * scale

    x, y = np.rint(on_page(anchors)).T
    data = {
        "size": numbers(np.ceil(extent * scale)),
        "units": np.where(at < 0, -1, rows.unit_of[at])[kept].tolist(),
        "x": numbers(x),
        "y": numbers(y),
    }
    if located.shapes is not None:
        import shapely

        shapes = shapely.transform(np.asarray(located.shapes.array)[kept], on_page)
        data |= {"paths": _paths(shapes), "boxes": numbers(np.rint(shapely.bounds(shapes)))}
    return data


class Layer(NamedTuple):
    """A figure for each row, of the kind ``value``. By default the flagged rows are outlined."""

    name: str
    caption: str
    value: str
    values: Array
    label: str
    outlined: Mask | None = None
    outline: str | None = None


def _against_usual(sheet: Sheet, name: str, counts: Array) -> Layer:
    with np.errstate(divide="ignore", invalid="ignore"):
        ratios = counts / sheet["usual"]
    caption = "White is each unit's own usual level, and red is above it."
    alerts = sheet["alert"] == 1
    return Layer(name, caption, "departure", ratios, "Times the usual level", alerts, "Alert")


def _estimates(rows: Subject) -> Layer:
    name, caption = "Relative risk", "Red is above the baseline, and blue is below."
    if rows.lead != "relative_risk":
        name = "Standardised rates" if rows.counts.reference else f"Estimated {rows.rate}s"
        caption = "Darker is higher."
    return Layer(name, caption, rows.lead, rows.estimate(rows.lead)[0], rows.label(rows.lead))


def _pattern(sheet: Sheet, rows: Subject) -> Layer:
    others = "neighbours and its own other periods" if rows.calendar else "neighbours"
    return Layer(
        name="The regional pattern",
        caption=f"It is what each unit shares with its {others}.",
        value="smooth_rr",
        values=sheet["smooth_rr"],
        label=rows.label("smooth_rr"),
        outlined=sheet["cluster"] > 0,
        outline="In a cluster",
    )


def _departures(rows: Subject) -> Layer:
    every = standing_out(rows.result, replace(rows.options, fdr=None), False, "prob", rows.shown)
    listed = standing_out(rows.result, rows.options, False, "prob", rows.shown)
    return Layer(
        name="What stands out",
        caption="White follows the pattern of the units around or like it.",
        value="departure",
        values=every["departure"].to_numpy(),
        label=rows.label("departure"),
        outlined=every.index.isin(listed.index),
        outline="Stands out",
    )


def _layers(sheet: Sheet) -> Iterator[Layer]:
    if (rows := sheet.view) is None:
        yield _against_usual(sheet, "Counts against their usual level", sheet["count"])
        return
    if not (rows.has_baseline and rows.shown.any()):
        return
    yield _estimates(rows)
    if "cluster" in sheet:
        yield _pattern(sheet, rows)
    if rows.calendar and sheet.kind == "units":
        label = f"Change per {rows.spell(rows.calendar.length)}, %"
        yield Layer("Change", "Darker is rising more.", "change", sheet["change"], label)
    elif rows.calendar:
        fitted = rows.estimate("relative_risk")[0] * sheet["baseline_count"]
        yield _against_usual(sheet, "What stands out", fitted)
    elif rows.counts.structure:
        yield _departures(rows)


def layers_of(payload: Payload) -> list[dict[str, Any]]:
    """What the reader can choose to map. A layer has the same colours in every period."""
    layers = []
    for layer in _layers(payload.sheet):
        scale = colour_scale(layer.value, layer.values[~payload.sheet.counts.masked])
        layers.append(
            {
                "name": layer.name,
                "caption": layer.caption,
                "label": layer.label,
                "key": payload.series(layer.values),
                "ends": numbers(scale.get_clim()),
                "log": isinstance(scale.norm, colors.LogNorm),
                "colours": [*map(colors.to_hex, scale.get_cmap()(np.linspace(0, 1, _SHADES)))],
                "outlined": None if layer.outlined is None else payload.series(layer.outlined),
                "outline": layer.outline,
            }
        )
    return layers
