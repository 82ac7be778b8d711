"""From each set's files as they are published, which come by their listed paths, to those that tests read."""

import csv
import datetime as dt
import json
import lzma
import re
import shutil
from itertools import product
from zipfile import ZipFile

import netCDF4
import numpy as np
import rasterio
from rasterio.transform import from_bounds

from realdata.r_files import as_days, bounds_of, cube_of, load

_LANDSAT_BANDS = ("blue", "green", "red", "nir", "swir1", "swir2")
# Those of any table that the benchmarks read.
COLUMNS = ("id", "site", "row", "column", "date", "cleared", "mid_up", "mid_down", *_LANDSAT_BANDS)
_NO_VALUE = -32768


def copy(files, out):
    for name, path in files.items():
        (out / name).parent.mkdir(parents=True, exist_ok=True)
        shutil.copyfile(path, out / name)


def romania(files, out):
    with ZipFile(*files.values()) as wheel:
        for name in (each for each in wheel.namelist() if "romania" in each):
            (out / name.rpartition("/")[2]).write_bytes(wheel.read(name))


def landsat_points(files, out):
    """Each array is (band, pixel, date). The cleared pixels come first, and every second pixel is taken."""
    saved = {path.stem: load(path) for path in files.values()}
    countries = {
        "bolivia": ("Boliviaarr", "Boliviaarrno", "time_B1000", "valichartbo"),
        "brazil": ("Brazilarr", "Brazilarrno", "Braziltime", "valichartbr"),
    }
    for country, names in countries.items():
        cleared, stable, times, chart = (saved[name] for name in names)
        values = np.concatenate(
            [np.ma.filled(np.ma.asarray(e).astype(float), np.nan) for e in (cleared, stable)], axis=1
        )
        clear = ((values >= 1) & (values <= 10_000)).all(axis=0)  # the authors' valid range
        ids = range(2, values.shape[1] + 1, 2)
        dates = as_days(times)
        looks = (
            [point, dates[step], *values[:, point - 1, step].round().astype(int)]
            for point in ids
            for step in np.flatnonzero(clear[point - 1])
        )
        _write_table(out / f"{country}.csv.xz", ["id", "date", *_LANDSAT_BANDS], looks)
        labels = ([e, _year_and_day(chart.iloc[e - 1, 0]) if e <= cleared.shape[1] else ""] for e in ids)
        _write_table(out / f"{country}-labels.csv", ["id", "cleared"], labels)


def _year_and_day(number):
    year, day = divmod(int(number), 1000)
    return dt.date(year, 1, 1) + dt.timedelta(day - 1)


def myanmar(files, out):
    """A list of VV and VH stacks, which are named after their scenes. A day's slices are joined."""
    saved = load(files["ls_s1.RData"])
    slices = list(saved.items() if isinstance(saved, dict) else enumerate(saved))
    days = {}
    for name, raster in slices:
        values, layers = cube_of(raster)
        day = dt.date.fromisoformat(re.findall(r"20\d{6}", " ".join([str(name), *layers]))[0])
        days[day] = np.where(np.isnan(days.get(day, values)), values, days.get(day, values))
    dates = sorted(days)
    cube = np.array([days[each] for each in dates])
    place = from_bounds(*bounds_of(slices[0][1]), *cube.shape[:1:-1])
    with netCDF4.Dataset(out / "s1.nc", "w") as file:
        _add_time(file, np.array(dates, "datetime64[D]"))
        for name, size, edge, step in (
            ("y", cube.shape[2], place.f, place.e),
            ("x", cube.shape[3], place.c, place.a),
        ):
            file.createDimension(name, size)
            _add(
                file,
                name,
                "f8",
                [name],
                edge + step * (np.arange(size) + 0.5),
                units="m",
                standard_name=f"projection_{name}_coordinate",
            )
        file.createVariable("crs", "i4").crs_wkt = rasterio.CRS.from_epsg(32646).to_wkt()
        for index, name in enumerate(("vv", "vh")):
            _add(
                file,
                name,
                "i2",
                ["time", "y", "x"],
                100 * cube[:, index],
                _NO_VALUE,
                units="dB",
                scale_factor=0.01,
                grid_mapping="crs",
            )
    points = load(files["dt_ref.RData"])
    labels = points["date"].dropna()
    disturbed = dict(zip(labels.index, as_days(labels), strict=True))
    rows = (
        [x, y, *rasterio.transform.rowcol(place, x, y), disturbed.get(key, "")]
        for key, x, y in zip(points.index, points["x"], points["y"], strict=True)
    )
    _write_table(out / "points.csv", ["x", "y", "row", "column", "date"], rows)


def chile(files, out):
    dates = as_days(load(files["modis_dates.rda"]))
    for name in ("MegaDrought_stack", "Bdesert_stack"):
        raster = load(files[f"{name}.rda"])
        _write_stack(
            out / f"{name}.tif", cube_of(raster)[0].astype("f4"), dates, bounds_of(raster), 32719, np.nan
        )


def slovenia(files, out):
    """Of two images on one day, the first is taken."""
    dates, first = np.unique(
        [each[:10] for each in json.loads(files["timestamps.json"].read_text())], return_index=True
    )
    bounds = 465181.0522318204, 5079244.8912012065, 466180.53145382757, 5080254.63349641
    ndvi = np.load(files["data/NDVI.npy"])[first, ..., 0]
    stored = np.nan_to_num(np.rint(ndvi * 1e4), nan=_NO_VALUE).astype("i2")
    _write_stack(out / "ndvi.tif", stored, dates, bounds, 32633, _NO_VALUE)
    for name in ("s2c", "multi"):
        mask = np.load(files[f"mask/CLM_{name.upper()}.npy"])[first, ..., 0].astype("u1")
        _write_stack(out / f"clm_{name}.tif", mask, dates, bounds, 32633, None)


# Each layer's column in an export of Earth Engine, its type, its fill value and its scale.
_MOD09GA = {
    **{
        name: (f"sur_refl_b0{number}", "i2", -28672, 0.0001)
        for name, number in zip(_LANDSAT_BANDS[:5], "34126", strict=True)
    },
    "state_1km": ("state_1km", "u2", 65535, 1),
    "sun_zenith": ("SolarZenith", "i2", -32767, 0.01),
    "sun_azimuth": ("SolarAzimuth", "i2", -32767, 0.01),
    "view_zenith": ("SensorZenith", "i2", -32767, 0.01),
    "view_azimuth": ("SensorAzimuth", "i2", -32767, 0.01),
}


def towers(files, out):
    """Daily MOD09GA at each site; and the sites' seasons by the towers and by MCD12Q2."""
    exports = {name.partition("_")[0]: path for name, path in files.items() if "MOD09GA" in name}
    write_sites(exports, out / "mod09ga.nc")
    with files["flux_q2algo_pheno.csv"].open() as file:
        _write_seasons(out / "tower-seasons.csv", list(csv.DictReader(file)), "f", exports)
    _write_seasons(out / "mcd12q2.csv", load(files["modis_pheno.Rds"]).to_dict("records"), "m", exports)


def write_sites(exports, path):
    days = np.arange("2000-02-24", "2019-01-01", dtype="datetime64[D]")
    values = np.full((len(_MOD09GA), len(exports), len(days)), np.nan)
    for site, export in enumerate(exports.values()):
        with export.open() as file:
            for row in csv.DictReader(file):
                day = dt.date(*(int(float(row[each])) for each in ("YY", "MM", "DD")))
                values[:, site, (day - days[0].item()).days] = [
                    float(row[e[0]] or "nan") for e in _MOD09GA.values()
                ]
    with netCDF4.Dataset(path, "w") as file:
        _add_time(file, days)
        file.createDimension("site", len(exports))
        file.createVariable("site", str, ["site"])[:] = np.array(list(exports), object)
        for (name, (_, kind, fill, scale)), layer in zip(_MOD09GA.items(), values, strict=True):
            _add(file, name, kind, ["site", "time"], layer, fill, scale_factor=scale)


def _write_seasons(path, years, prefix, sites):
    """A row has up to two seasons, in days since 1970. Each goes by the year of its peak."""
    seasons = []
    for row, cycle in product(years, (1, 2)):
        site = row.get("site_name") or row["site"]
        cells = (str(row[f"{prefix}_{name}_{cycle}"]) for name in ("peak", "midgup", "midgdown"))
        if site in sites and len(days := [float(each) for each in cells if each[:1].isdigit()]) == 3:
            peak, *halves = as_days(days)
            seasons.append([site, peak.item().year, *halves])
    _write_table(path, ["site", "year", "mid_up", "mid_down"], seasons)


def _write_table(path, header, rows):
    with (lzma.open if path.suffix == ".xz" else open)(path, "wt", newline="") as file:
        csv.writer(file).writerows([header, *rows])


def _write_stack(path, cube, dates, bounds, epsg, nodata):
    count, height, width = cube.shape
    place = {"crs": f"EPSG:{epsg}", "transform": from_bounds(*bounds, width, height)}
    with rasterio.open(
        path, "w", "GTiff", width, height, count, dtype=cube.dtype, nodata=nodata, **place
    ) as file:
        file.write(cube)
        file.descriptions = list(map(str, dates))


def _add_time(file, days):
    file.createDimension("time", len(days))
    _add(
        file, "time", "f8", ["time"], days.astype(float), units="days since 1970-01-01", standard_name="time"
    )


def _add(file, name, kind, axes, stored, fill=None, **attributes):
    variable = file.createVariable(name, kind, axes, zlib=True, fill_value=fill)
    variable[:] = stored if fill is None else np.nan_to_num(np.rint(stored), nan=fill).astype(kind)
    variable.setncatts(attributes)  # only now, or the library would scale what is stored
