"""How much cloud and shadow each composite keeps of what QA missed, before any screening."""

import csv
import datetime as dt
from itertools import groupby

import netCDF4
import numpy as np

from kit.measuring import quiet, real_data
from kit.simulated import FIRST
from tilewatch.arrays import median_of_valid
from tilewatch.compositing.methods import METHODS, Looks
from tilewatchd.demo.landscape import BANDS, Landscape
from tilewatchd.demo.sensor import Sensor

RIVALS = {name: (name, 90) for name in ("trimmed", "median", "mean", "mvc", "sac")} | {
    "mvc under 30 degrees": ("mvc", 30)
}


def simulated():
    """A year of 8-day periods on which QA often fails, each with the same looks under a clear sky."""
    land = Landscape((48, 48), 7)
    for period in range(45):
        days, cubes = [FIRST + dt.timedelta(8 * period + each) for each in range(8)], []
        for sensor in (Sensor(blind_days=0.5), Sensor(cloudiness=0)):
            looks = [sensor.observe(land, day).layers for day in days]
            clear = np.array([each["state_1km_1"] for each in looks]).repeat(2, 1).repeat(2, 2) & 0x2007 == 0
            stored = ([each[f"sur_refl_b0{number}_1"] for each in looks] for number in range(1, 8))
            cubes.append(
                {
                    name: np.where(clear & ~land.water, np.divide(e, 1e4), np.nan)
                    for name, e in zip(BANDS, stored, strict=True)
                }
            )
        yield *cubes, np.array([each["SensorZenith_1"] for each in looks]).repeat(2, 1).repeat(2, 2) / 100


def romania():
    """Each two months with three images, clean and contaminated; and the clean ones alone."""
    folder = real_data() / "s2-cube-romania"
    with (folder / "labels.csv").open() as file:
        labels = {row["date"]: row["label"] for row in csv.DictReader(file)}
    with netCDF4.Dataset(folder / "sentinel2_cube_subset_romania_10m.nc") as file:
        file.set_auto_mask(False)
        days, kept = (
            netCDF4.num2date(file["time"][:], file["time"].units),
            np.isin(file["SCL"][:], (4, 5, 6, 7)),
        )
        names = {"blue": "B2", "green": "B3", "red": "B4", "nir": "B8"}
        bands = {name: np.where(kept, file[own][:] / 1e4, np.nan) for name, own in names.items()}
    label = np.array([labels.get(day.strftime("%Y-%m-%d"), "") for day in days])
    for _, group in groupby(np.flatnonzero(label), lambda n: (days[n].year, (days[n].month - 1) // 2)):
        own = np.array(list(group))
        if len(own) >= 3 and {"clean", "contaminated"} <= set(label[own]):
            clean = own[label[own] == "clean"]
            yield {k: v[own] for k, v in bands.items()}, {k: v[clean] for k, v in bands.items()}, np.nan


def measure(name, periods):
    """Cloud is blue 0.02 over the brightest clean look's. Shadow is NIR a fifth under the darkest's."""
    faults = {rival: [] for rival in RIVALS}
    for seen, clean, view in periods:
        middle = {band: median_of_valid(clean[band]) for band in ("red", "nir")}
        for rival, (method, limit) in RIVALS.items():
            made = METHODS[method].compose(Looks(seen, view, limit)).values
            ndvi, true = (
                (each["nir"] - each["red"]) / (each["nir"] + each["red"]) for each in (made, middle)
            )
            cloud = made["blue"] > np.fmax.reduce(clean["blue"]) + 0.02
            shadow = made["nir"] < 0.8 * np.fmin.reduce(clean["nir"])
            faults[rival].append(np.array([cloud, shadow, np.abs(ndvi - true)])[:, np.isfinite(ndvi - true)])
    for rival, each in faults.items():
        cloud, shadow, error = np.hstack(each).mean(axis=1)
        print(f"composite, {name}, {rival}: cloud {cloud:.2%}, shadow {shadow:.2%}, NDVI off by {error:.4f}")


if __name__ == "__main__":
    quiet()
    measure("simulated", simulated())
    measure("Romania", romania())
