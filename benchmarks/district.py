"""Time and bytes beside those of release 0.2.0, in one run, with default settings: `district.py [ROW ...]`.

A row is a number of pixels a side, to which the Romanian cube is mirrored, or one of `ROWS`. The release is
taken from git into a temporary folder. With BENCH_AGAINST set, that commit stands in its place.
"""

import io
import json
import os
import resource
import shutil
import subprocess
import sys
import tarfile
import time
from pathlib import Path
from typing import NamedTuple

import rasterio

from kit import district, real
from kit.measuring import quiet, real_data
from kit.project import TILEWATCH, Project
from kit.timing import workspace

ROOT = Path(__file__).parents[1]
RELEASE = os.environ.get("BENCH_AGAINST", "ad1a653")
ROWS = ("romania", "chile", "demo", "refresh", "sizes")
TWO_WORKERS = "[compute]\nworkers = 2"
# The backfill has the images before these, which then arrive one by one.
CLEAR, CLOUDY = 129, 130
# The cloudy one is in the clear one's period. It comes again at the next overpass, which opens a period.
CLOUDY_AGAIN = "2020-09-18.tif", "2020-09-23.tif"
SIZES = (300, 600, 1000, 2000)
SIZES_DATES = slice(-70, None)


class Spent(NamedTuple):
    """Processor seconds include the workers'. `megabytes` are those of the files that were written."""

    processor: float
    elapsed: float
    megabytes: float


def run(code, *words, **more):
    """A program's output, and its processor and elapsed seconds."""
    path = os.pathsep.join(str(code / each) for each in ("core", "daemon", "tests"))
    environment = os.environ | {"PYTHONPATH": path} | more
    environment.pop("PYTHONDONTWRITEBYTECODE", None)  # an installed copy has its bytecode
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    began = time.perf_counter()
    done = subprocess.run(words, env=environment, capture_output=True, text=True)
    elapsed = time.perf_counter() - began
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    if done.returncode:
        sys.exit(done.stdout + done.stderr)
    return done.stdout, after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime, elapsed


def catch_up(code, project):
    began = time.time_ns()
    _, processor, elapsed = run(code, *TILEWATCH, "run", "--once", "-c", project.config)
    files = (path.stat() for path in project.state.rglob("*") if path.is_file())
    return Spent(processor, elapsed, sum(each.st_size for each in files if each.st_mtime_ns >= began) / 1e6)


def compare(what, old, new):
    figures = (
        f"{name} {b:.4g} against {a:.4g} ({b / a:.2f})"
        for name, a, b in zip(Spent._fields, old, new, strict=True)
    )
    print(f"{what}: {', '.join(figures)}", flush=True)


def hold_check_to(spent, project):
    (trial,) = json.loads(run(ROOT, *TILEWATCH, "check", "--json", "-c", project.config)[0])
    time_share = trial["seconds"] / spent.elapsed
    disk_share = trial["state_bytes"] / 1e6 / spent.megabytes
    print(f"  `check` foretells {time_share:.2f} of the time and {disk_share:.2f} of the disk", flush=True)


def floor(project):
    """The processor seconds in which rasterio reads the inputs, and writes the product files as they are."""
    began = time.process_time()
    for path in project.inbox.glob("*.tif"):
        with rasterio.open(path) as file:
            file.read()
    seconds = time.process_time() - began
    for path in project.state.glob("products/**/*.tif"):
        with rasterio.open(path) as file:
            values = file.read()
            profile = file.profile | {
                "zlevel": 1,
                "predictor": file.tags(ns="IMAGE_STRUCTURE").get("PREDICTOR", 1),
            }
        began = time.process_time()
        with rasterio.open(project.folder / "floor.tif", "w", **profile) as file:
            file.write(values)
        seconds += time.process_time() - began
    return seconds


def fresh(folder, *config):
    shutil.rmtree(folder, ignore_errors=True)
    return Project(folder).configure(TWO_WORKERS, *config)


def deliver(project, side, steps):
    for date in district.mirror(project.inbox, real_data(), side, steps):
        os.utime(project.inbox / f"{date}.tif", (0, 0))  # a young file is taken to be still arriving


def compile_kernels(code, folder):
    project = fresh(folder / "small", district.TILE)
    deliver(project, 32, slice(None))
    catch_up(code, project)


def mirrored(side, versions, folder):
    projects = [fresh(folder / name, district.TILE) for name in ("old", "new")]

    def both(steps):
        for project in projects:
            deliver(project, side, steps)
        return [catch_up(*each) for each in zip(versions, projects, strict=True)]

    old, new = both(slice(CLEAR))
    compare("backfill", old, new)
    print(f"  elapsed over processor time {new.elapsed / new.processor:.2f}")
    print(f"  processor time over the floor {new.processor / floor(projects[1]):.1f}")
    hold_check_to(new, projects[1])
    idle = both(slice(0))
    compare("an idle run", *idle)
    compare("a clear image", *both(slice(CLEAR, CLEAR + 1)))
    compare("a cloudy image in the same period", *both(slice(CLOUDY, CLOUDY + 1)))
    for project in projects:
        shutil.copy2(*(project.inbox / name for name in CLOUDY_AGAIN))
    beyond = (
        Spent(a.processor - b.processor, a.elapsed - b.elapsed, a.megabytes)
        for a, b in zip(both(slice(0)), idle, strict=True)
    )
    compare("a cloudy image that opens a period, beyond an idle run", *beyond)


def real_set(name, versions, folder):
    projects = [fresh(folder / each, real.config(real_data(), name)) for each in ("old", "new")]
    old, new = (catch_up(*each) for each in zip(versions, projects, strict=True))
    compare("backfill", old, new)
    hold_check_to(new, projects[1])


def own_script(name, versions, folder):
    for number, code in enumerate(versions):
        own = folder / f"{name}-{number}"
        output, processor, _ = run(
            code, sys.executable, code / f"benchmarks/{name}.py", BENCH_FOLDER=str(own)
        )
        print(
            f"{'now' if number else RELEASE}:\n{output}the whole script: {processor:.0f} s of processor time"
        )


def sizes(folder):
    """Of the present code alone."""
    for side in SIZES:
        project = fresh(folder / "new", district.TILE)
        deliver(project, side, SIZES_DATES)
        spent = catch_up(ROOT, project)
        each = 1e6 * spent.processor / side**2 / len(list(project.inbox.iterdir()))
        print(
            f"{side} a side: {each:.2f} µs for a pixel of an image, {spent.processor:.0f} processor seconds,"
            f" {spent.elapsed:.0f} s elapsed, {spent.megabytes:.0f} MB of state",
            flush=True,
        )
        hold_check_to(spent, project)


def main(rows):
    if unknown := [each for each in rows if each not in ROWS and not each.isdigit()]:
        sys.exit(f"there is no row {unknown[0]}: give a number of pixels, or some of {', '.join(ROWS)}")
    quiet()
    with workspace() as folder:
        parts = "core", "daemon", "tests/kit", "benchmarks"
        release = subprocess.check_output(["git", "archive", RELEASE, *parts], cwd=ROOT)
        with tarfile.open(fileobj=io.BytesIO(release)) as archive:
            archive.extractall(folder / RELEASE, filter="data")
        versions = folder / RELEASE, ROOT
        for code in versions:
            compile_kernels(code, folder)
        for row in rows:
            print(f"== {row}", flush=True)
            if row.isdigit():
                mirrored(int(row), versions, folder)
            elif row in real.SETS:
                real_set(row, versions, folder)
            elif row == "sizes":
                sizes(folder)
            else:
                own_script(row, versions, folder)


if __name__ == "__main__":
    main(sys.argv[1:] or ("600", "1000", *ROWS))
