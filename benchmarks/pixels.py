"""Which looks reach the products, through the daemon, on real sets; and whether invariant areas stay so."""

import tempfile
from pathlib import Path

import numpy as np

import tilewatch
from kit import cubes, fluxnet, real
from kit.measuring import quiet, real_data
from kit.project import Project
from kit.simulated import tile


def shares(scores):
    return ", ".join(f"{name} {share:.1%}" for name, share in scores.items())


def rasters(folder, data):
    for name, cube in (
        ("romania-no-qa", cubes.romania(data, labelled=True)),
        ("romania", cubes.romania(data, qa=True, labelled=True)),
        ("slovenia", cubes.slovenia(data)),
        ("sinop", cubes.sinop(data)),
    ):
        project = real.watch(folder / name, data, name, real.only())
        _, used = real.looks_used(project, next(iter(cube.bands)))
        print(f"Looks used, {name}: {shares(cube.scores(used))}")
        if name == "romania-no-qa":
            print(f"  cloud among the looks used: {cube.truth['cloud'][used].mean():.2%}")


def points(data):
    cube = cubes.noatak(data)
    used = tilewatch.screen(cube.bands, cube.dates, cube.pixel_size).clear
    print(f"Looks used, Noatak in six bands with no QA: {shares(cube.scores(used))}")


def alaska(folder, data):
    project = real.watch(folder / "alaska", data, "alaska", "gapfill.enabled = false")
    summer = [each for each in project.ask("images", "t") if "05" <= each["date"][5:7] <= "09"]
    rejected = sum(each["verdict"] == "rejected" for each in summer)
    print(
        f"Alaska: {rejected} of {len(summer)} summer images rejected;", len(project.ask("alerts")), "alerts"
    )


def flux_sites(folder, data):
    found = {}
    for name in fluxnet.site_names(data):
        project = Project(folder / name).configure(tile() + real.only(), "composite.nadir = false")
        clear = fluxnet.write_clear_days(project.inbox, data, name, (2010, 2011))
        project.run()
        found[name] = sum(each["used_fraction"] for each in project.ask("images", "t")) / clear
    print("QA-clear looks used at the flux sites, 2010-11:", shares(found))


def invariant_areas(folder, data):
    project = real.watch(folder / "areas", data, "romania", "end = 2018-12-31", real.only("pia"))
    early = project.raster("pia/statistics.tif")
    note = next(
        each["reason"] for each in project.ask("status")["tiles"][0]["stages"] if each["name"] == "pia"
    )
    project = real.watch(folder / "later", data, "romania", "start = 2019-01-01", real.only("pia"))
    late, areas = project.raster("pia/statistics.tif"), early["invariant"] > 0
    print(f"Romania's invariant areas of 2015-18: {note}. In 2019-20, the median in percent reflectance:")
    for band in ("blue", "green", "red", "nir"):
        sd, moved = 100 * late[f"{band}_sd"], 100 * np.abs(late[f"{band}_mean"] - early[f"{band}_mean"])
        figures = [np.nanmedian(each[where]) for each in (sd, moved) for where in (areas, ~areas)]
        print(
            "  {}: deviation {:.1f} (elsewhere {:.1f}), change of mean {:.1f} ({:.1f})".format(band, *figures)
        )


def main():
    quiet()
    data = real_data()
    with tempfile.TemporaryDirectory() as name:
        for part in (rasters, alaska, flux_sites, invariant_areas):
            part(Path(name), data)
    points(data)


if __name__ == "__main__":
    main()
