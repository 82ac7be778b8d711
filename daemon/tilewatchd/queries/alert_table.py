"""The alerts as a flat table, for spreadsheets and GIS."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import shapely

from tilewatchd.queries import Report

COLUMNS = (
    *("id", "tile", "kind", "state", "date", "severity", "variable", "direction", "change", "hectares"),
    *("confidence", "confirmed_on", "longitude", "latitude", "zones", "zone_hectares", "mark", "note"),
    *("summary", "cause", "recovery", "hectares_since_mark"),
)
_TYPES = dict.fromkeys(
    ("change", "hectares", "confidence", "longitude", "latitude", "hectares_since_mark"), "float64"
)
_TYPES |= dict.fromkeys(("date", "confirmed_on"), "datetime64[D]")


def _outline(alert: Report) -> Any:
    if not alert["geometry"]:
        return None
    return shapely.multipolygons(shapely.get_parts(shapely.geometry.shape(alert["geometry"])))


def as_row(alert: Report, name: Callable[[str], str] = str) -> Report:
    """The place is a point within the outline. `name` is applied to each zone's."""
    point = alert["geometry"] and _outline(alert).representative_point()
    own = {
        "longitude": point and round(point.x, 6),
        "latitude": point and round(point.y, 6),
        "zones": "; ".join(map(name, alert["zones"])),
        "zone_hectares": "; ".join(str(alert["zone_hectares"][each]) for each in alert["zones"]),
        "recovery": "; ".join(f"{each['years']}: {each['share']}" for each in alert.get("recovery", ())),
    }
    return {column: own.get(column, alert.get(column)) for column in COLUMNS}


def write_geopackage(alerts: Sequence[Report], path: Path) -> None:
    """One layer, `alerts`, in longitude and latitude."""
    import pyogrio.raw  # here, because it loads a GDAL of its own

    rows = list(map(as_row, alerts))
    columns = [np.array([row[name] for row in rows], _TYPES.get(name, "object")) for name in COLUMNS]
    outlines = shapely.to_wkb(np.array(list(map(_outline, alerts)), object))
    about = {"driver": "GPKG", "layer": "alerts", "geometry_type": "MultiPolygon", "crs": "EPSG:4326"}
    try:
        # QGIS of some years ago warns of any newer version.
        pyogrio.raw.write(path, outlines, columns, COLUMNS, dataset_options={"VERSION": "1.2"}, **about)
    except (pyogrio.errors.DataSourceError, pyogrio.errors.DataLayerError) as error:
        raise OSError(str(error)) from error
