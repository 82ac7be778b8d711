"""The labelled sets for seasons, and their scoring by the rules of shared/METHODS.md."""

import csv
import gzip
from dataclasses import dataclass

import netCDF4
import numpy as np

from kit.granules import FOLDER, write_tiff
from kit.project import Project
from kit.vectors import cells, write_shapes
from tilewatch import adjust_angles, find_seasons

LACKING = 185  # days, which a season that is not found misses by
NDVI_TILE = """
    [products.own]
    files = "*.tif"
    bands = { ndvi = 1 }
    [tiles.t]
    source = "s"
    products = ["own"]
"""
_HIDDEN = 0b111 | 1 << 10 | 1 << 12 | 1 << 15  # in state_1km: cloud, shadow and snow


def table(path):
    with (gzip.open if path.suffix == ".gz" else open)(path, "rt") as file:
        rows = list(csv.DictReader(file))
    return {name: np.array([row[name] for row in rows]) for name in rows[0]}


def numbers(cells):
    return np.array([float(each or "nan") for each in cells])


def days(dates):
    """Since 1970, and NaN for none."""
    dates = np.asarray(dates, "datetime64[D]")
    return np.where(np.isnat(dates), np.nan, dates.astype(float))


def as_cubes(rows, key, names):
    """A table's series as (date, 1, point), with the dates and each point's key."""
    dates, down = np.unique(rows["date"], return_inverse=True)
    keys, across = np.unique(rows[key], return_inverse=True)
    cubes = {name: np.full((len(dates), 1, len(keys)), np.nan) for name in names}
    for name, cube in cubes.items():
        cube[down, 0, across] = numbers(rows[name])
    return cubes, dates.astype("datetime64[D]"), keys


def only(rows, chosen):
    return {name: each[chosen] for name, each in rows.items()}


def _dates_of(file):
    time = file["time"]
    return np.array(netCDF4.num2date(time[:], time.units, only_use_cftime_datetimes=False), "datetime64[D]")


@dataclass
class Sites:
    """Daily MOD09GA at towers or cameras, with the `truth` that is scored, and NASA's dates."""

    names: list
    bands: dict
    angles: tuple
    dates: np.ndarray
    truth: dict
    nasa: dict

    @classmethod
    def read(cls, data, name):
        folder = data / {"towers": "phenology-flux-towers", "cameras": "phenology-phenocam"}[name]
        with netCDF4.Dataset(folder / "mod09ga.nc") as file:

            def layer(name):
                return file[name][:].astype(float).filled(np.nan).T[:, None]

            hidden = np.nan_to_num(layer("state_1km"), nan=1).astype(int) & _HIDDEN > 0
            bands = {e: np.where(hidden, np.nan, layer(e)) for e in ("blue", "green", "red", "nir", "swir1")}
            angles = layer("sun_zenith"), layer("view_zenith"), layer("view_azimuth") - layer("sun_azimuth")
            names = list(file["site"][:])
            dates = _dates_of(file)
        truth = table(next(folder.glob("*-seasons.csv")))
        if name == "cameras":
            gaps = np.char.add(truth["mid_up_gap"], truth["mid_down_gap"])
            truth = only(truth, (truth["primary"] == "1") & (gaps == "00"))
        every = cls(names, bands, angles, dates, truth, table(folder / "mcd12q2.csv"))
        every.truth = only(truth, (every.nasa_misses() <= LACKING).all(axis=0))
        return every

    def adjusted(self):
        return adjust_angles(self.bands, *self.angles, self.dates).bands

    def _misses(self, sites, ups, downs):
        """As (up and down, true season), and infinite where none was found."""
        return np.array(
            [
                [
                    np.fmin.reduce(np.abs(days(found)[sites == site] - day), initial=np.inf)
                    for site, day in zip(self.truth["site"], days(self.truth[name]), strict=True)
                ]
                for name, found in (("mid_up", ups), ("mid_down", downs))
            ]
        )

    def nasa_misses(self):
        return self._misses(self.nasa["site"], self.nasa["mid_up"], self.nasa["mid_down"])

    def misses(self, found):
        return np.minimum(self._misses(np.array(self.names)[found.column], found.start, found.end), LACKING)

    def count_over_nasa(self, found):
        """In the years and at the sites that NASA's table covers."""
        years = self.nasa["year"].astype(int)
        there = np.isin(np.array(self.names)[found.column], self.nasa["site"])
        return (there & (found.year >= years.min()) & (found.year <= years.max())).sum() / len(years)


def point_crops(data, **options):
    """Mato Grosso's one-year series: their labels, and the `seasons` found in each."""
    labels = table(data / "crops-mato-grosso-points/labels.csv")
    series = table(data / "crops-mato-grosso-points/series.csv.gz")
    counts = {}
    for start in np.unique(labels["start"]):
        own = only(series, np.isin(series["id"], labels["id"][labels["start"] == start]))
        cubes, dates, ids = as_cubes(own, "id", ("blue", "red", "nir", "ndvi", "evi"))
        found = find_seasons(cubes, dates, **options)
        counts |= zip(ids, np.bincount(found.column, minlength=len(ids)), strict=True)
    return labels | {"seasons": np.array([counts[each] for each in labels["id"]])}


def cube_crops(data, project):
    """The cube's labels, and the `seasons` that peak within each one's year in a project's maps."""
    labels = table(data / "crops-mato-grosso-cube/samples.csv")
    counts = np.zeros(len(labels["row"]), int)
    for path in project.state.glob("products/t/seasons/*/*.tif"):
        bands = project.raster(f"seasons/{path.parent.name}/{path.name}")
        for name in ("peak", "peak_2", "peak_3"):
            day = bands[name][labels["row"].astype(int), labels["col"].astype(int)]
            peak = days(f"{path.stem}-01-01") + day - 1
            counts += (peak >= days(labels["start"])) & (peak < days(labels["end"]))
    return labels | {"seasons": counts}


def are_right(crops):
    return (crops["seasons"] >= 2) == (crops["crops"] == "2")


def forest_seasons(crops):
    return crops["seasons"][crops["label"] == "Forest"]


def sowing_lags(data, sensor):
    """The days from each field's sowing to the start of its winter's highest season. NaN if it has none."""
    fields = table(data / "sowing-bihar/fields.csv")
    series = table(data / "sowing-bihar/series.csv.gz")
    clear = (series["sensor"] == sensor) & (numbers(series["clear"]) >= 0.9)
    cubes, dates, names = as_cubes(only(series, clear), "field", ("red", "nir"))
    found = find_seasons(cubes, dates)
    winter = (found.peak >= np.datetime64("2023-01-01")) & (found.peak < np.datetime64("2023-04-15"))
    lags = np.full(len(names), np.nan)
    for column, name in enumerate(names):
        if len(own := np.flatnonzero(winter & (found.column == column))):
            start = found.start[own[found.amplitude[own].argmax()]]
            lags[column] = days(start) - days(fields["sown"][fields["field"] == name][0])
    return lags


def scatter(lags):
    return np.median(np.nan_to_num(np.abs(lags - np.nanmedian(lags)), nan=LACKING))


def nearest(found, others, name, by="peak"):
    """For each of `found`, the date `name` of the one of `others` in its column that is nearest `by` a date.

    With its index, and NaN and -1 if none is within 60 days.
    """
    apart = np.abs(days(getattr(found, by))[:, None] - days(getattr(others, by)))
    apart[(found.column[:, None] != others.column) | ~(apart <= 60)] = np.inf
    index = np.where(np.isfinite(apart.min(axis=1)), apart.argmin(axis=1), -1)
    return np.where(index >= 0, days(getattr(others, name))[index], np.nan), index


def thinned(sites, step, gaps, seed=0):
    """Its bands on every so many days, and with so many gaps of 30 to 80 days in each year of each site."""
    rng = np.random.default_rng(seed)
    day = np.arange(len(sites.dates))[:, None]
    kept = (day + rng.integers(0, step, len(sites.names))) % step == 0
    for first in np.repeat(np.arange(0, len(day), 365), gaps):
        begins = first + rng.integers(0, 365, len(sites.names))
        kept &= (day < begins) | (day >= begins + rng.integers(30, 81, len(sites.names)))
    return {name: np.where(kept[:, None], each, np.nan) for name, each in sites.bands.items()}


def errors_in_deviations(whole, part, name):
    """How far the dates from fewer looks lie from those of all, where these had looks close by."""
    truth, index = nearest(part, whole, name)
    sure = (whole.start_sd[index] <= 6) & (whole.end_sd[index] <= 6)
    errors = np.abs(days(getattr(part, name)) - truth) / getattr(part, f"{name}_sd")
    return errors[sure & np.isfinite(errors)]


def clear_meadows(data):
    """The mown parcels' NDVI as (date, 1, parcel) where 90% was clear, the dates, and their names."""
    series = table(data / "mowing-jrc/sentinel2.csv")
    cubes, dates, names = as_cubes(only(series, numbers(series["clear"]) >= 0.9), "parcel", ["ndvi"])
    return cubes["ndvi"], dates, names


def score_cuts(data, found):
    """Of the cuts `found` by parcel: how many listed ones they hit within 12 days, and how many hit none."""
    listed = table(data / "mowing-jrc/cuts.csv")
    near = [
        np.abs(np.subtract.outer(own, days(listed["date"][listed["parcel"] == name]))) <= 12
        for name, own in found.items()
    ]
    return sum(each.any(axis=0).sum() for each in near), sum((~each.any(axis=1)).sum() for each in near)


def meadow_project(data, folder):
    """The mown parcels as the zones of a tile, side by side, with default settings. It has caught up."""
    ndvi, dates, names = clear_meadows(data)
    project = Project(folder)
    cube = ndvi.repeat(6, axis=1).repeat(6, axis=2).astype("f4")
    write_tiff(project.inbox / "ndvi.tif", cube, names=dates, nodata=np.nan)
    write_shapes(folder / "parcels.gpkg", [(name, cells(0, 6 * n, 6, 6)) for n, name in enumerate(names)])
    project.configure(FOLDER, NDVI_TILE, 'zones = "parcels.gpkg"').run()
    return project


def rows_of(project, *options):
    result = project.invoke("seasons", "t", *options)
    assert result.exit_code == 0, result.output
    return list(csv.DictReader(result.stdout.splitlines()))


def cuts_of(project):
    return {row["zone"]: days([e for e in row["cut_dates"].split("; ") if e]) for row in rows_of(project)}


def announcements(sites, site, year):
    """A site's year replayed every other day. For each season that had looks close by: the days from its
    final start until it was first given, and how far the start that was then given lay from the final one.
    """
    first = np.datetime64(f"{year - 6}-07-01")

    def until(day):
        kept = (sites.dates >= first) & (sites.dates <= day)
        return find_seasons(
            {name: each[kept, :, site, None] for name, each in sites.bands.items()}, sites.dates[kept]
        )

    final = until(np.datetime64(f"{year + 1}-07-01"))
    for start in final.start[(final.year == year) & (final.start_sd <= 6)]:
        for lag in range(-60, 120, 2):
            found = until(start + np.timedelta64(lag, "D"))
            errors = days(found.start) - days(start)
            if len(near := np.flatnonzero(np.abs(errors) <= 60)):
                yield lag, errors[near[-1]], found.start_sd[near[-1]]
                break
        else:
            yield np.inf, np.nan, np.nan


def lost_on(data, project):
    """The pixels of the cube's loss maps on ground that was bare in its first dry season, and on forest."""
    with netCDF4.Dataset(data / "crops-mato-grosso-cube/mod13q1.nc") as file:
        months = _dates_of(file).astype("datetime64[M]").astype(str)
        dry = np.ma.median(file["ndvi"][np.isin(months, ("2008-07", "2008-08"))], axis=0)
    years = project.state.glob("products/t/losses/*.tif")
    lost = sum(np.isfinite(project.raster(f"losses/{each.name}")["day"]) for each in years)
    return int(lost[dry < 0.4].sum()), int(lost[dry > 0.7].sum())
