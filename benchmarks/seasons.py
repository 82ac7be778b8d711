"""Seasons against towers, cameras, crops, sowing dates and cuts, beside NASA's MCD12Q2 where it has them."""

import itertools
import tempfile
from pathlib import Path
from unittest import mock

import numpy as np

from kit import real, seasons
from kit.measuring import if_fetched, quiet, real_data
from kit.seasons import Sites
from tilewatch import find_seasons
from tilewatch.phenology import cube

# The tuned constants: the curve's stiffness, and the dip that surely parts two crops.
CHOICES = list(itertools.product((3e4, 6e4, 1.2e5), (1.5, 2.0, 3.0)))
FOLDS = 5


def watch(*arguments):
    project = real.watch(*arguments)
    quiet()  # each command turns the log on again
    return project


def tuned(stiffness, apart):
    return mock.patch.object(cube, "TUNING", cube.TUNING._replace(stiffness=stiffness, surely_apart=apart))


def summed(misses):
    return np.median(misses, axis=1).sum()


def beside_nasa(name, sites, misses, more=""):
    up, down = np.median(misses, axis=1)
    print(
        f"{name}: {up:g} and {down:g} days, {(up + down) / summed(sites.nasa_misses()):.2f} of NASA's{more}"
    )


def dates(name, sites):
    beside_nasa(f"{len(sites.truth['site'])} seasons at {name}, MCD12Q2", sites, sites.nasa_misses())
    ways = {
        "as seen": (sites.bands, None),
        "adjusted": (sites.adjusted(), None),
        "ndvi": (sites.bands, "ndvi"),
    }
    for way, (bands, variable) in ways.items():
        found = find_seasons(bands, sites.dates, variable=variable)
        beside_nasa(
            f"  {way}", sites, sites.misses(found), f", and {sites.count_over_nasa(found):.2f} as many"
        )


def held_out(groups, outcomes, loss):
    """Each fold's outcomes under the choice that is best on the other folds. A group lies in one fold."""
    folds = np.unique(groups, return_inverse=True)[1] % FOLDS
    held = np.empty_like(outcomes[0])
    for fold in range(FOLDS):
        best = min(outcomes, key=lambda each: loss(each[..., folds != fold]))
        held[..., folds == fold] = best[..., folds == fold]
    return held


def towers_cross_validated(sites):
    """The index is chosen too, as the power of NDVI by which NIR is multiplied: 1 is NIRv, and 2 is ours."""
    red, nir = sites.bands["red"], sites.bands["nir"]
    ndvi = ((nir - red) / (nir + red)).clip(0, 1)
    outcomes = []
    for power, choice in itertools.product((1, 2), CHOICES):
        with tuned(*choice):
            outcomes.append(
                sites.misses(find_seasons(sites.bands | {"nirv2": nir * ndvi**power}, sites.dates))
            )
    misses = held_out(sites.truth["site"], outcomes, summed)
    beside_nasa("  cross-validated by site", sites, misses)
    nasa = sites.nasa_misses()
    own = [np.flatnonzero(sites.truth["site"] == each) for each in np.unique(sites.truth["site"])]
    rng = np.random.default_rng(0)
    draws = (
        np.concatenate([own[each] for each in rng.integers(len(own), size=len(own))]) for _ in range(2000)
    )
    low, high = np.percentile(
        [summed(misses[:, each]) / summed(nasa[:, each]) for each in draws], [2.5, 97.5]
    )
    print(f"  that ratio's 95% interval, with the sites drawn again: {low:.2f} to {high:.2f}")


def say_crops(name, crops):
    forest = seasons.forest_seasons(crops)
    print(
        f"{name}: {seasons.are_right(crops).mean():.1%} of {len(crops['crops'])} right;"
        f" of the forest {(forest >= 2).mean():.1%} has two seasons, and {(forest == 0).mean():.0%} none"
    )


def crops(data, folder):
    points = seasons.point_crops(data)
    say_crops("Mato Grosso's series", points)
    outcomes = []
    for choice in CHOICES:
        with tuned(*choice):
            outcomes.append(seasons.are_right(seasons.point_crops(data)))
    print(
        f"  cross-validated by place: {held_out(points['place'], outcomes, lambda e: -e.mean()).mean():.1%}"
    )
    project = watch(folder / "crops", data, "mato-grosso")
    say_crops("its cube, through the daemon", seasons.cube_crops(data, project))
    watched = watch(folder / "harvests", data, "mato-grosso", "breaks.harvests = true")
    for name, each in (("by default", project), ("with `harvests`", watched)):
        print(
            f"  pixels lost on its old fields, and on its first forest, {name}: {seasons.lost_on(data, each)}"
        )


def deviations(sites):
    whole = find_seasons(sites.bands, sites.dates)
    for step, gaps in ((2, 0), (5, 0), (16, 0), (3, 2)):
        part = find_seasons(seasons.thinned(sites, step, gaps), sites.dates)
        print(f"every {step} days, with {gaps} long gaps a year; within one and two deviations:", end="")
        for name in ("start", "peak", "end"):
            errors = seasons.errors_in_deviations(whole, part, name)
            print(f" {name} {(errors <= 1).mean():.0%}, {(errors <= 2).mean():.0%};", end="")
        print(f" the start's is {np.nanmedian(part.start_sd):g} days")


def fields(data, folder):
    for sensor in ("sentinel-2", "hls", "modis"):
        lags = seasons.sowing_lags(data, sensor)
        print(f"Bihar, {sensor}: {np.nanmedian(lags):g} days after sowing, scatter {seasons.scatter(lags):g}")
    hit, more = seasons.score_cuts(data, seasons.cuts_of(seasons.meadow_project(data, folder / "meadows")))
    print(f"mowing, through the daemon: {hit} of 17 cuts, and {more} that are not listed")
    quiet()
    parcels = f"zones = '{data}/s2-cube-slovenia/parcels.gpkg'"
    rows = seasons.rows_of(watch(folder / "slovenia", data, "slovenia", parcels), "--by", "LULC_NAME")
    for use in ("grassland", "forest"):
        cuts = {
            (e["zone"], e["year"]): int(e["cuts"] or 0)
            for e in rows
            if e["group"] == use and e["year"] > "2015"
        }
        print(f"Slovenia, NDVI with its clouds left in: {np.mean([*cuts.values()]):.2f} cuts a year in {use}")


def announcements(sites):
    years = itertools.product(range(len(sites.names)), (2008, 2015))
    lag, moved, sd = np.transpose([each for own in years for each in seasons.announcements(sites, *own)])
    print(
        f"{len(lag)} starts were first given {np.median(lag):g} days after them, and nine in ten within",
        end="",
    )
    print(f" {np.percentile(lag, 90):g}. They then moved by {np.nanmedian(np.abs(moved)):g} days,", end="")
    print(f" nine in ten by at most {np.nanpercentile(np.abs(moved), 90):g}, and", end="")
    print(f" {(np.abs(moved) <= sd).mean():.0%} by no more than their deviation")


if __name__ == "__main__":
    quiet()
    data = real_data()
    towers = Sites.read(data, "towers")
    dates("towers", towers)
    towers_cross_validated(towers)
    with if_fetched():
        dates("cameras", Sites.read(data, "cameras"))
    deviations(towers)
    with tempfile.TemporaryDirectory() as name, if_fetched():
        crops(data, Path(name))
        fields(data, Path(name))
    announcements(towers)
