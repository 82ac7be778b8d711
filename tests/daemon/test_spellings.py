"""Zones and stations, as other programs and people write them."""

import datetime as dt
import json

import numpy as np
import pyogrio.raw
import pytest
import shapely

from tilewatch.granules.grid import LONLAT, Grid, canonical_crs
from tilewatch.zones import on_grid, pixels_in, shape_hectares
from tilewatchd.config.stations import read_stations
from tilewatchd.config.zones import read_zones
from tilewatchd.errors import ConfigError

FEATURES = [
    json.dumps(
        {
            "type": "Feature",
            "properties": {"name": name},
            "geometry": shapely.box(n, 0, n + 1, 1).__geo_interface__,
        }
    )
    for n, name in enumerate(["a, ] // b", "# c"])
]
COLLECTION = f'{{"type": "FeatureCollection", "features": [{", ".join(FEATURES)}]}}'


@pytest.mark.parametrize(
    "text",
    [
        COLLECTION.replace('"Feature"', '"Feture"', 1),
        COLLECTION.replace('"Polygon"', '" polygon."', 1).replace("geometry", "Geometry"),
        f"```json\n// exported\n{COLLECTION[:-2]},],}}\n```",
        "\n".join(FEATURES),
        f"[{', '.join(FEATURES)}]",
    ],
)
def test_geojson_that_can_mean_only_one_thing_is_read(tmp_path, text):
    (path := tmp_path / "zones.geojson").write_text(text)
    zones = read_zones(path, None)
    assert (zones.names, zones.shapes[1].bounds) == (("a, ] // b", "# c"), (1, 0, 2, 1))


def test_a_misspelt_geometry_is_named_and_not_dropped(tmp_path):
    (path := tmp_path / "zones.geojson").write_text(COLLECTION.replace("Polygon", "Poligon", 1))
    with pytest.raises(ConfigError, match='feature 1: its type "Poligon" is unknown'):
        read_zones(path, None)


@pytest.mark.parametrize("suffix", ["gpkg", "shp"])
def test_long_numbers_keep_every_digit_beside_a_null(tmp_path, suffix):
    ids = 2_501_200_010_004_500_001 + np.arange(3)
    boxes = shapely.to_wkb([shapely.box(n, 0, n + 1, 1) for n in range(3)])
    options = {"geometry_type": "Polygon", "crs": "EPSG:4326", "field_mask": [np.array([False, True, False])]}
    pyogrio.raw.write(path := tmp_path / f"a.{suffix}", boxes, [ids], ["parcel"], **options)
    assert read_zones(path, "parcel").names == (str(ids[0]), "zone 2", str(ids[2]))
    pyogrio.raw.write(path := tmp_path / "b.gpkg", boxes, [ids * 1.0], ["parcel"], **options)
    with pytest.raises(ConfigError, match="may have lost its last digits"):
        read_zones(path, "parcel")


@pytest.mark.parametrize(
    "grid",
    [
        Grid(LONLAT, -180, 90, 1, 1, 180, 360),
        Grid(LONLAT, 0, 90, 1, 1, 180, 360),
        Grid(LONLAT, -0.5, 90, 1, 1, 180, 360),
        Grid(canonical_crs("EPSG:6933"), -17_367_530.44, 7_314_540.83, 36_032.2208, 36_032.2208, 406, 964),
        Grid(canonical_crs("ESRI:54008"), -20_037_508, 10_000_000, 100_187.54, 100_000, 200, 400),
    ],
)
def test_a_zone_has_one_size_wherever_it_lies_on_a_global_grid(grid):
    shapes = on_grid(
        np.array([shapely.box(west, -2, west + 4, 2) for west in (-64, -2, 120, 178, 300)]), grid
    )
    assert shape_hectares(shapes, grid) == pytest.approx(19_690_000, rel=0.01)
    counts = [len(pixels_in(each, grid)) for each in shapes]
    assert max(counts) < 1.5 * min(counts)


TABLE = (
    "date,station,lon,lat,elevation,t\n2020-01-13,A,-1.25,41.5,1250,2.5\n2020-01-14,A,-1.25,41.5,1250,-3.25\n"
)


@pytest.mark.parametrize(
    "text",
    [
        f"```csv\n{TABLE}```",
        TABLE.replace("2020-01-13", "43843"),
        TABLE.replace("-3.25", "(3.25)").replace("-1.25", "1.25-"),
        TABLE.replace("-1.25", "358.75"),
        TABLE.replace("-1.25", "#DIV/0!", 1),
        TABLE.replace("1250", '"1,250"', 1).replace("1250", "1 250"),
        TABLE.replace(",", ";").replace(".", ",").replace("1250", "1.250,0"),
        TABLE.replace(",t\n", ",t\n,,deg,deg,m,C\n") + "Total,,-2.5,83,2500,-0.75\n",
    ],
)
def test_a_stations_table_that_can_mean_only_one_thing_is_read(tmp_path, text):
    (path := tmp_path / "stations.csv").write_text(text)
    place = -1.25, 41.5, 1250
    days = {dt.date(2020, 1, 13): {place: 2.5}, dt.date(2020, 1, 14): {place: -3.25}}
    assert read_stations(path).readings == {"t": days}
