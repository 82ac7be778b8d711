"""Simulated archives in a project's folder, and the truth about them."""

import datetime as dt

import numpy as np

from kit.granules import FOLDER, drop
from tilewatchd.demo.setup import simulated_holding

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
    look = sensor.look(land, day)
    clear = (look.layers["state_1km_1"].repeat(2, 0).repeat(2, 1) & 7 == 0) & ~land.water
    share = look.missed.sum() / max(clear.sum(), 1)
    return True if share < 0.002 else False if share >= 0.01 else None


def scored(images, truth):
    """How many images are clean, clean but rejected, contaminated, and contaminated but accepted."""
    pairs = [(truth(each["date"]), each["verdict"]) for each in images if each["verdict"] != "too_cloudy"]
    clean, dirty = ([verdict for own, verdict in pairs if own is kind] for kind in (True, False))
    return np.array([len(clean), clean.count("rejected"), len(dirty), len(dirty) - dirty.count("rejected")])
