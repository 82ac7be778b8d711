"""What a new granule, a poll and a question cost after 3, 9 and 20 years of daily MOD09GA."""

import os
import subprocess
import time
from pathlib import Path
from statistics import fmean, median
from timeit import repeat

from kit.grown import BOX, TODAY, archive, copy_of, grown, holding
from kit.timing import by_stage, daemon, workspace
from tilewatch.compositing.periods import period_start
from tilewatchd.config.loading import load_config
from tilewatchd.queries.places import Place
from tilewatchd.queries.series import as_rows, place_series
from tilewatchd.store.state import read_state
from tilewatchd.store.tiles import stored_frame

AGES = {3: 1096, 9: 3334, 20: 7305}
DAYS, IDLE_SECONDS = 24, 65


def closes(number):
    day = holding(number + 1).date
    return period_start(day, "8d") == day


def live_through(project, held):
    """The same days for every age. The first warms the workers up, and is not counted."""
    known, runs = len(held), []
    with daemon(project) as catch_up:
        catch_up()
        for number in range(DAYS + 1):
            held.append(holding(number))
            runs.append(catch_up() | {"closes": closes(number)})
        polls = [catch_up()["seconds"] for _ in range(3)]
    del held[known:]
    return runs[1:], median(polls)


def starts(project):
    """Until it has caught up, once the program is loaded; and the whole command."""

    def start():
        with daemon(project) as catch_up:
            return catch_up()["seconds"]

    return {
        "a start": median(start() for _ in range(3)),
        "the whole of `run --once`": command_seconds(project, "run", "--once"),
    }


def command_seconds(project, *words):
    times = []
    for _ in range(5):
        began = time.perf_counter()
        project.command(*words).check_returncode()
        times.append(time.perf_counter() - began)
    return median(times)


def series_seconds(project):
    tile, place = load_config(project.config).tile("t"), (fmean(BOX[::2]), fmean(BOX[1::2]))
    with read_state(project.state) as state:
        pixel = Place.at(stored_frame(state, tile).grid, *place)
        return median(repeat(lambda: list(as_rows(place_series(state, tile, "ndvi", pixel))), number=1))


def idle_share(project):
    """Of one core, over a stretch in which the daemon looks once for work to try again."""

    def seconds():
        fields = Path(f"/proc/{process.pid}/stat").read_text().rpartition(")")[2].split()
        return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")

    with project.start("run", stderr=subprocess.DEVNULL) as process:
        before = -1
        while abs(before - (before := seconds())) > 0.1:  # until the check that a start makes is over
            time.sleep(3)
        time.sleep(IDLE_SECONDS)
        spent = seconds() - before
        process.terminate()
    return spent / IDLE_SECONDS


def main():
    with workspace() as folder, archive(max(AGES.values())) as (url, held):
        project, figures = None, {}
        for years, days in AGES.items():
            project = grown(folder, url, days, project)
            trial = copy_of(project, folder / "trial")
            figures[years] = starts(trial)
            words = (f"{k} {v:.2f} s ({v / figures[3][k]:.2f} times)" for k, v in figures[years].items())
            runs, poll = live_through(trial, held)
            print(f"{years} years up to {TODAY}: {', '.join(words)}; an empty poll {poll:.2f} s")
            for name, closing in (("an ordinary day", False), ("a day that closes a period", True)):
                own = [each for each in runs if each["closes"] == closing]
                figures[years, name] = {
                    "s": fmean(each["seconds"] for each in own),
                    "MB in the daemon": max(each["daemon"] for each in own),
                    "MB in a worker": max(each["worker"] for each in own),
                }
                words = (
                    f"{v:.3g} {k} ({v / figures[3, name][k]:.2f} times)"
                    for k, v in figures[years, name].items()
                )
                print(f"  {name}: {', '.join(words)}\n    {by_stage(own)}", flush=True)
        place = "--lon", str(fmean(BOX[::2])), "--lat", str(fmean(BOX[1::2]))
        print(f"status: {command_seconds(project, 'status'):.2f} s")
        print(f"a pixel's series: {command_seconds(project, 'series', 't', *place):.2f} s", end="")
        print(f", or {series_seconds(project):.2f} s in a running process, as in the dashboard", flush=True)
        print(f"idle: {idle_share(project):.2%} of a core")


if __name__ == "__main__":
    main()
