"""The real series that gap filling is scored on."""

import netCDF4
import numpy as np
import rasterio

from tilewatch import fill_gaps
from tilewatch.change.shifts import months_of, shares_of, tally
from tilewatch.granules.dates import date_in_text


def read_stack(path, dates=None):
    with rasterio.open(path) as file:
        cube = file.read(masked=True).astype("float32").filled(np.nan)
        return cube, np.array([date_in_text(each) for each in dates or file.descriptions], "datetime64[D]")


def buffalo(data):
    with netCDF4.Dataset(data / "appeears-buffalo/MOD11A2.006_aid0001.nc") as file:
        days = netCDF4.num2date(file["time"][:], file["time"].units)
        dates = np.array([each.strftime("%Y-%m-%d") for each in days], "datetime64[D]")
        return file["LST_Day_1km"][:].astype("float32").filled(np.nan), dates


def sinop(data):
    dates = (data / "mod13q1-sinop/mod13Q1-timeline-2000-2017.csv").read_text().split()
    cube, days = read_stack(data / "mod13q1-sinop/sinop-crop-ndvi.tif", dates)
    return cube / 10_000, days


def alaska(data):
    return read_stack(data / "mod13a1-alaska-gapfill/maskstudy_data_array.tif")


def madrid(data):
    """The cube with its true target, its dates, the eight published gaps as trials, and the elevation."""
    folder = data / "lst-gapfill-benchmark/Madrid"
    paths = sorted(
        [*folder.glob("training_sample/*"), *folder.glob("actual_matrix/*")], key=lambda each: each.name
    )
    cube = np.array([np.load(each) for each in paths], "float32")
    target = next(index for index, each in enumerate(paths) if each.parent.name == "actual_matrix")
    trials = [(target, np.load(each) == -100) for each in sorted(folder.glob("inputs/*"))]
    dates = np.array([date_in_text(each.name) for each in paths], "datetime64[D]")
    return (
        np.where(cube > 0, cube, np.nan),
        dates,
        trials,
        np.load(folder / "additional_matrices/elevation_matrix.npy"),
    )


def outlier_errors(cube, dates, index, share, method, **options):
    """RMSE before and after smoothing, with that share of the pixels pushed by half their range."""
    rng, spoilt = np.random.default_rng(0), cube.copy()
    push = np.ptp(cube[index][np.isfinite(cube[index])]) / 2
    spoilt[index] += push * rng.choice([-1, 0, 1], cube.shape[1:], p=[share / 2, 1 - share, share / 2])
    smoothed = fill_gaps(spoilt, dates, [index], method, smooth=True, **options).values[0]
    return [float(np.sqrt(np.nanmean((each - cube[index]) ** 2))) for each in (spoilt[index], smoothed)]


def class_shares(cube, dates):
    """What the shifts stage makes of a cube of NDVI, a year at a time: shares (month, class), and months."""
    cube, days = np.asarray(cube, float), np.array(dates, "datetime64[D]")
    years = days.astype("datetime64[Y]")
    sizes = np.ones(cube.shape[1:])
    parts = [shares_of(tally(cube[years == year], days[years == year], sizes)) for year in np.unique(years)]
    return np.concatenate(parts), months_of(days)
