"""Three years of a flux site's daily MOD09GA, from its table to netCDF: `flux_site.py TABLE FOLDER`.

The table has one pixel, which is repeated to make a grid of two by two. Cloudy days are left out.
"""

import csv
import datetime as dt
import sys
from pathlib import Path

import netCDF4
import numpy as np

YEARS = "2010", "2011", "2012"
LAYERS = {
    "state_1km": "u2",
    "QC_500m": "u4",
    **{f"sur_refl_b0{number}": "i2" for number in (1, 2, 3, 4)},
    **dict.fromkeys(("SolarZenith", "SolarAzimuth", "SensorZenith", "SensorAzimuth"), "i2"),
}
CLOUD = 0b10_0100_0000_0011  # the bits of state_1km for cloud, for the second test of it, and for its edge
PIXEL = 0.005  # degrees


def is_clear(row):
    whole = all(np.isfinite(float(row[name] or "nan")) for name in LAYERS)
    return whole and not int(row["state_1km"]) & CLOUD


def main(table, folder):
    with table.open() as file:
        rows = [row for row in csv.DictReader(file) if row["YY"] in YEARS and is_clear(row)]
    days = [dt.date(*(int(row[name]) for name in ("YY", "MM", "DD"))) for row in rows]
    # The table's place is a piece of GeoJSON whose commas are not quoted, so its latitude is a stray column.
    lon, lat = float(rows[0]["lon"]), float(rows[0]["Var45"].strip("]}"))
    axes = {
        "time": ("days since 2000-01-01", [(day - dt.date(2000, 1, 1)).days for day in days]),
        "lat": ("degrees_north", [lat, lat - PIXEL]),
        "lon": ("degrees_east", [lon, lon + PIXEL]),
    }
    folder.mkdir(exist_ok=True)
    with netCDF4.Dataset(folder / "MOD09GA.061_500m_aid0001.nc", "w") as cube:
        for name, (units, values) in axes.items():
            cube.createDimension(name, len(values))
            axis = cube.createVariable(name, "f8", name)
            axis.units = units
            axis[:] = values
        for name, kind in LAYERS.items():
            values = np.round([float(row[name]) for row in rows])
            cube.createVariable(f"{name}_1", kind, tuple(axes))[:] = np.tile(values[:, None, None], (1, 2, 2))


if __name__ == "__main__":
    main(*map(Path, sys.argv[1:]))
