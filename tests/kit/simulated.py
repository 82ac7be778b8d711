"""Simulated archives in a project's folder, and the truth about them."""

import datetime as dt
from functools import cache, partial

import numpy as np
from rasterio import features
from rasterio.warp import transform_geom

from kit.granules import FOLDER, drop
from tilewatch.anisotropy.windows import invert_window
from tilewatchd.demo.archive import grid_of
from tilewatchd.demo.landscape import Landscape, random_field
from tilewatchd.demo.sensor import Sensor
from tilewatchd.demo.setup import simulated_holding, story

FIRST = dt.date(2020, 1, 1)


def tile(*products, off=()):
    """Config text for a tile over the whole folder, with the stages in `off` switched off."""
    stages = "".join(f"{name}.enabled = false\n" for name in off)
    return f'{FOLDER}\n[tiles.t]\nsource = "s"\nproducts = {list(products or ["MOD09GA"])}\n{stages}'


def near_nadir(sensor, first, last, step=1):
    """Days after FIRST on which the whole tile is seen under 35 degrees, which alone can be screened."""
    days = (FIRST + dt.timedelta(number) for number in range(first, last))
    return [day for day in days if sensor.angles(day, (2, 2))["SensorZenith_1"].max() < 33][::step]


def observe(project, land, sensor, days):
    drop(project.inbox, *(simulated_holding(land, sensor, day) for day in days))


def label(land, sensor, day):
    """True if QA missed no cloud or shadow to speak of; False from 1% of what it calls clear; else None."""
    look = sensor.observe(land, day)
    clear = (look.layers["state_1km_1"].repeat(2, 0).repeat(2, 1) & 7 == 0) & ~land.water
    share = look.missed.sum() / max(clear.sum(), 1)
    return True if share < 0.002 else False if share >= 0.01 else None


def scored(images, truth):
    """How many images are clean, clean but rejected, contaminated, and contaminated but accepted."""
    pairs = [(truth(each["date"]), each["verdict"]) for each in images if each["verdict"] != "too_cloudy"]
    clean, dirty = ([verdict for own, verdict in pairs if own is kind] for kind in (True, False))
    return np.array([len(clean), clean.count("rejected"), len(dirty), len(dirty) - dirty.count("rejected")])


def rpv_coverage(cloudiness, windows, seed=0):
    """The shares of true rho, k and theta within the stated 95% intervals, in red and NIR."""
    sensor, inside = Sensor(cloudiness=cloudiness, blind_days=0), []
    for number in range(windows):
        land, middle = Landscape((12, 12), 100 * seed + number), FIRST + dt.timedelta(37 * number)
        look = cache(
            lambda offset, land=land, middle=middle: (
                sensor.observe(land, middle + dt.timedelta(offset)).layers
            )
        )
        truth = land.surface(middle)
        for band in (0, 1):
            fit = invert_window(partial(_looks_within, look, band), 16)
            errors = (
                (fit.rho - truth.rho[band]) / fit.rho_sd,
                (fit.k - truth.k) / fit.k_sd,
                (fit.theta - truth.theta) / fit.theta_sd,
            )
            inside.append(np.abs(errors)[:, np.isfinite(fit.rho) & ~land.water] < 1.96)
    return np.hstack(inside).mean(axis=1)


def _looks_within(look, band, margin):
    days = np.arange(-8 - margin, 8 + margin)
    layers = {name: np.array([look(int(day))[name] for day in days]) for name in look(0)}
    fine = {
        name: each.repeat(2, 1).repeat(2, 2) / 100 for name, each in layers.items() if name.startswith("S")
    }
    clear = layers["state_1km_1"].repeat(2, 1).repeat(2, 2) & 0b10_0000_0000_0111 == 0
    values = np.where(clear, layers[f"sur_refl_b0{band + 1}_1"] / 1e4, np.nan)
    azimuth = fine["SensorAzimuth_1"] - fine["SolarAzimuth_1"]
    return values, fine["SolarZenith_1"], fine["SensorZenith_1"], azimuth, days + 0.5


def cloudy_ndvi(side, gap=0.4, count=28):
    """Seven 8-day periods in each of four years, every one with that share under cloud; and their dates."""
    land, rng = Landscape((side, side), 1), np.random.default_rng(0)
    days = [FIRST + dt.timedelta(365 * (number // 7) + 120 + 8 * (number % 7)) for number in range(count)]
    cube = np.empty((count, side, side), np.float32)
    for image, day in zip(cube, days, strict=True):
        red, nir = land.surface(day).rho[:2]
        cloud = random_field(rng, land.shape, 60, smooth=True)
        image[:] = np.where(
            cloud < np.quantile(cloud, gap),
            np.nan,
            (nir - red) / (nir + red) + rng.normal(0, 0.01, land.shape),
        )
    return cube, np.array(days, "datetime64[D]")


def story_found(demo, start):
    """The shares that alerts outline: of the demo's decline, of its fire, and of the rest."""
    land = story(start)
    (decline, fire), grid = map(land.patch, land.events), grid_of(land.shape)
    patches = (each for each in demo.ask("alerts") if each["kind"] in ("break", "trend"))
    outlines = [transform_geom("EPSG:4326", grid.crs, each["geometry"]) for each in patches]
    alerted = features.geometry_mask(outlines, grid.shape, grid.transform, invert=True)
    return [alerted[each].mean() for each in (decline, fire, ~decline & ~fire)]
