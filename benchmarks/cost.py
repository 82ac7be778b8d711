"""Time and bytes beside those of release 0.1.0, in one run: `cost.py [ROW ...]`, or every row.

The release is taken from git into a temporary folder. The rows that other benchmarks measure run each
version's own script. Elapsed time means little on a shared machine, so processor time stands beside it.
"""

import io
import os
import resource
import shutil
import subprocess
import sys
import tarfile
import time
from collections import defaultdict
from pathlib import Path

import rasterio
from rasterio.warp import transform

from kit import real
from kit.measuring import real_data
from kit.project import TILEWATCH, Project
from kit.timing import workspace

ROOT, RELEASE = Path(__file__).parents[1], "93221e1"
REPEATS = 4  # of which the fastest counts
# Each row's script, and what to read in its output.
SCRIPTS = {
    "history": "a start, and the day that closes a period, with 20 years over 3",
    "ledger": "the status of 300 tiles",
    "backfill": "backfill over pyhdf",
    "demo": "the demo, caught up",
}
ROWS = ("romania", "rpv", *SCRIPTS)


def run(code, *words):
    """A program's output, and its elapsed and processor seconds. The latter include its workers'."""
    path = os.pathsep.join(str(code / each) for each in ("core", "daemon", "tests", "benchmarks"))
    environment = os.environ | {"PYTHONPATH": os.pathsep.join([path, os.environ.get("PYTHONPATH", "")])}
    environment.pop("PYTHONDONTWRITEBYTECODE", None)  # an installed copy has its bytecode
    before, began = resource.getrusage(resource.RUSAGE_CHILDREN), time.perf_counter()
    done = subprocess.run(words, env=environment, capture_output=True, text=True)
    elapsed, after = time.perf_counter() - began, resource.getrusage(resource.RUSAGE_CHILDREN)
    if done.returncode:
        sys.exit(done.stdout + done.stderr)
    return done.stdout, elapsed, after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime


def megabytes(folder):
    return sum(path.stat().st_size for path in folder.rglob("*") if path.is_file()) / 1e6


def middle_of(state):
    with rasterio.open(next(state.glob("products/t/composite/*.tif"))) as file:
        x, y = file.xy(file.height // 2, file.width // 2)
        (lon,), (lat,) = transform(file.crs, "EPSG:4326", [x], [y])
    return "--lon", str(lon), "--lat", str(lat)


def romania(versions, folder):
    """Each version's figures. They take turns, so that a slow spell of the machine meets both."""
    config = "[compute]\nworkers = 2", real.config(real_data(), "romania")
    projects = [Project(folder / name).configure(*config) for name in ("old", "new")]
    times = [defaultdict(list) for _ in versions]
    for _ in range(1 + REPEATS):  # the first only compiles the kernels
        for code, project, own in zip(versions, projects, times, strict=True):

            def command(*words, code=code, project=project):
                return run(code, *TILEWATCH, *words, "-c", project.config)[1:]

            shutil.rmtree(project.state, ignore_errors=True)
            own["from nothing to every product"].append(command("run", "--once"))
            own["status"].append(command("status"))
            own["series"].append(command("series", "t", *middle_of(project.state)))
    return [figures_of(project.state, own) for project, own in zip(projects, times, strict=True)]


def figures_of(state, times):
    condition = megabytes(state / "products/t/condition")
    return {
        f"{name}, {kind} s": seconds
        for name, runs in times.items()
        for kind, seconds in zip(("elapsed", "processor"), min(runs[1:]), strict=True)
    } | {
        "state less the condition maps, MB": megabytes(state) - condition,
        "  observations, MB": megabytes(state / "observations"),
        "  work, MB": megabytes(state / "work"),
        "  products, MB": megabytes(state / "products") - condition,
    }


def measure(row, release, folder):
    if row == "romania":
        old, new = romania((release, ROOT), folder)
        for name, figure in new.items():
            print(f"{name}: {figure:.3g}, and 0.1.0 {old[name]:.3g}: {figure / old[name]:.2f} times")
    elif row == "rpv":
        # Today's benchmark for both, since the release's own makes SciPy fit twice.
        script = f"import runpy; peers = runpy.run_path({str(ROOT / 'benchmarks/peers.py')!r}); "
        script += "peers['quiet'](); peers['rpv'](peers['np'].random.default_rng(0))"
        for name, code in (("0.1.0", release), ("now", ROOT)):
            print(f"{name}, processor time: {run(code, sys.executable, '-c', script)[0]}", end="")
    else:
        for name, code in (("0.1.0", release), ("now", ROOT)):
            # Each version grows its own states, but both read the same full-size granules.
            (own := folder / "backfill" if row == "backfill" else folder / "history" / name).mkdir(
                parents=True, exist_ok=True
            )
            os.environ["BENCH_FOLDER"] = str(own)
            output, elapsed, processor = run(code, sys.executable, code / f"benchmarks/{row}.py")
            print(f"{name}: {SCRIPTS[row]}, in elapsed time\n{output}", end="")
            print(f"the whole script: {elapsed:.0f} s elapsed, {processor:.0f} s of processor time")


def main(rows):
    if unknown := [each for each in rows if each not in ROWS]:
        sys.exit(f"there is no row {unknown[0]}: choose among {', '.join(ROWS)}")
    with workspace() as folder:
        parts = ("core", "daemon", "tests/kit", "benchmarks")
        release = subprocess.check_output(["git", "archive", RELEASE, *parts], cwd=ROOT)
        with tarfile.open(fileobj=io.BytesIO(release)) as archive:
            archive.extractall(folder / "release", filter="data")
        for row in rows:
            print(f"== {row}", flush=True)
            measure(row, folder / "release", folder)


if __name__ == "__main__":
    main(sys.argv[1:] or ROWS)
