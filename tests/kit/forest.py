"""A small forest with 64 monthly images, in which three stands are felled and a fourth declines."""

import datetime as dt

import numpy as np

from kit.granules import write_tiff

IMAGES, SIDE = 64, 18
# The month in which each stand is felled, and how much NDVI that takes.
FELLINGS = {(1, 1): (40, 0.35), (1, 12): (50, 0.22), (12, 1): (58, 0.3)}
BOX = [3.00001, 41.54681, 3.00647, 41.55166]

SOURCE = '[sources.s]\nkind = "folder"\npath = "inbox"\n'
PRODUCT = '[products.mine]\nfiles = "*.tif"\nbands = { red = 1, nir = 2 }\nscale = 0.0001\n'
TILE = '[tiles.t]\nsource = "s"\nproducts = ["mine"]\nperiod = "month"\n'


def date_of(number):
    return dt.date(2016 + number // 12, number % 12 + 1, 15)


def image(number, felled=FELLINGS, seed=None):
    """Red and NIR, times 10,000."""
    ndvi = (
        0.75
        + 0.05 * np.sin(np.pi * number / 6)
        + np.random.default_rng(seed or number).normal(0, 0.008, (SIDE, SIDE))
    )
    ndvi[10:16, 10:16] -= 0.002 * number
    for (top, left), (month, loss) in felled.items():
        ndvi[top : top + 4, left : left + 4] -= loss * (number >= month)
    red = 0.35 * (1 - ndvi) / (1 + ndvi)
    return (np.stack([red, np.full(red.shape, 0.35)]) * 1000).round().astype("int16") * 10


def plant(folder, numbers=range(IMAGES)):
    return [write_tiff(folder / f"{date_of(number)}.tif", image(number)) for number in numbers]


def webhook(url, name="ops"):
    return f'[notify.{name}]\nkind = "webhook"\nurl = "{url}"\n'
