"""The learnt angular shape and the looks' weights, on the flux sites' real series."""

import datetime as dt
import time
import warnings

import numpy as np

from kit import flux_tile
from kit.flux_tile import BANDS, around, noise_left, seasonal_swing, with_ndvi
from kit.measuring import quiet, real_data
from tilewatch.anisotropy.shapes import learn_shape, to_standard, year_sums
from tilewatch.granules.flags import NOT_CLEAR, NOT_SCREENABLE, Flag, has
from tilewatch.granules.image import ANGLES
from tilewatch.screening.quality import look_weights


def figures(values):
    return " ".join(f"{each:.2f}" for each in values)


def adjustment(tile):
    print("Sites:", *tile.names)
    for history in (0, 1, 2, 5):
        left = noise_left(*tile.before_and_after(history))
        print(f"Noise left with {history} years, median site (red, NIR, NDVI):", figures(np.median(left, 1)))
        print("  NDVI by site:", figures(left[2]))
    before, after = tile.before_and_after()
    low_sun = tile.angles["sun_zenith"] > 60
    left = noise_left(*(np.where(low_sun, each, np.nan) for each in (before, after)))
    for name, own in zip(tile.names, left.T, strict=True):
        if name in ("DE-Hai", "DE-Lkb", "FI-Hyy"):
            print(f"Noise left under a sun beyond 60 degrees, {name} (red, NIR, NDVI):", figures(own))
    for name, *swings in zip(("red", "NIR", "NDVI"), *map(seasonal_swing, (before, after)), strict=True):
        print(f"Seasonal swing of {name} by site: seen {figures(swings[0])}; adjusted {figures(swings[1])}")


def prior(tile):
    cloudy = np.isin(tile.names, flux_tile.CLOUDY)
    for band in ("red", "nir"):
        found = np.array([flux_tile.rpv_errors(tile, site, band) for site in range(len(tile.names))])
        gain, led = found[:, 0, 1] / found[:, 0, 0], np.median(found[:, 1], axis=0)
        print(f"RPV {band}, RMSE with the learnt prior over the fixed one's, by site: {figures(gain)}")
        print(f"  median {np.median(gain):.2f}, and {np.median(gain[cloudy]):.2f} at the cloudy sites")
        print(f"  prior-led on the median site: {led[0]:.0%} fixed, {led[1]:.0%} learnt")


def weights(tile):
    view, looks = tile.angles["view_zenith"], with_ndvi(tile.adjusted())
    hazy, shore = has(tile.flags, Flag.HAZE), has(tile.flags, Flag.WATER)
    plain = tile.clear & ~hazy
    squares = (looks - around(looks, plain)) ** 2

    def variance(chosen):
        """Capped at its 98th percentile, since missed cloud is for the pixel test to find."""
        own = np.where(chosen, squares, np.nan)
        own = np.minimum(own, np.nanpercentile(own, 98, axis=1, keepdims=True))
        return np.where(np.isfinite(own).sum(axis=1) >= 15, np.nanmean(own, axis=1), np.nan)

    views = ((0, 20), (20, 40), (40, 50), (50, 58), (58, 70))
    kinds = {f"view {low} to {high}": plain & (view >= low) & (view < high) for low, high in views}
    kinds |= {"haze": tile.clear & hazy, "shore": plain & shore}
    for flag in (Flag.HEAVY_AEROSOL, Flag.SUSPECT, Flag.SHADOW, Flag.CIRRUS):
        kinds[flag.name.lower()] = tile.flags & NOT_CLEAR == flag
    for name, chosen in kinds.items():
        own = variance(chosen) / variance(plain)
        print(
            f"Variance over a plain look's, {name}, median of {np.isfinite(own[0]).sum()} sites",
            f"(red, NIR, NDVI): {figures(np.nanmedian(own, axis=1))}",
        )
    even, weighted = (
        np.sqrt(np.nanmean(np.where(plain, looks - around(looks, each * tile.clear), np.nan) ** 2, axis=1))
        for each in (1, look_weights(tile.flags, view))
    )
    gain = weighted / even
    print("A plain look from its neighbours, weighted RMSE over even:", figures(np.median(gain, axis=1)))
    print("  NDVI by site:", figures(gain[2]))
    lost = {"view": view >= 35, "haze": hazy, "shore": shore}
    for name, chosen in (lost | {"all": has(tile.flags, NOT_SCREENABLE) | lost["view"]}).items():
        own, every = (tile.clear & chosen).sum(axis=0), tile.clear.sum(axis=0)
        print(f"Clear looks that the paper's mask drops, {name}: {own.sum() / every.sum():.0%};", end=" ")
        print("by site", figures(own / every))


def speed(size=(500, 1000)):
    rng = np.random.default_rng(0)
    bands = {name: rng.uniform(0.1, 0.2, size).astype(np.float32) + 0.2 * (name == "nir") for name in BANDS}
    angles = {name: rng.uniform(0, 65, size).astype(np.float32) for name in ANGLES}

    def timed(name, work, images=1):
        start = time.process_time()
        result = work()
        print(
            f"{name}: {(time.process_time() - start) / images / np.prod(size) * 1e6:.2f} s a million pixels"
        )
        return result

    images = [(dt.date(2020, 1, day), bands, angles) for day in range(1, 11)]
    sums = timed("Summing a clear image of 7 bands", lambda: year_sums(images, BANDS, size), len(images))
    shape = timed("Solving for the shape", lambda: learn_shape(sums, BANDS))
    timed("Adjusting 7 bands", lambda: to_standard(bands, angles, shape, 45))
    timed("Adjusting 2 bands", lambda: to_standard({e: bands[e] for e in BANDS[:2]}, angles, shape, 45))
    timed("Weighing", lambda: look_weights(np.zeros(size, np.uint16), angles["view_zenith"]))
    print(f"A year's sums take {sums[:, 0, 0].nbytes} bytes a pixel")


def main():
    quiet()
    warnings.filterwarnings("ignore", "All-NaN|Mean of empty")  # a site may have no look of a kind
    tile = flux_tile.read_tile(real_data())
    adjustment(tile)
    prior(tile)
    weights(tile)
    speed()


if __name__ == "__main__":
    main()
