"""The ledger and the planner with 300 tiles and a million granules.

One tile is grown for real. The others get copies of its rows, and links to its folders.
"""

import json
import os
import sqlite3
import time
from contextlib import closing
from pathlib import Path
from statistics import median

from kit.grown import archive, config, copy_of, grown, holding
from kit.measuring import quiet
from kit.project import Recorder
from kit.timing import workspace
from tilewatchd.config.loading import load_config
from tilewatchd.planning.planner import Planner, Request
from tilewatchd.queries.status import read_status
from tilewatchd.stages.pipeline import STAGES
from tilewatchd.store.granules import Asset, Entry, Granules
from tilewatchd.store.snapshot import snapshot
from tilewatchd.store.state import LEDGER, open_state
from tilewatchd.store.tiles import TileRecord, stored_frame, unread

TILES, DAYS, SAMPLE = 300, 3334, 12
NAMES = ["t", *(f"t{number}" for number in range(1, TILES))]


def multiply(project):
    with closing(sqlite3.connect(project.state / LEDGER)) as db, db:
        db.execute("PRAGMA journal_mode = OFF")
        for table in ("feeds", "tiles", "granules", "pieces", "results", "recipes", "stamps"):
            key, *rest = (row[1] for row in db.execute(f"PRAGMA table_info({table})"))
            db.execute(f"CREATE TEMP TABLE one_{table} AS SELECT * FROM {table} WHERE {key} = 't'")
            for name in NAMES[1:]:
                db.execute(
                    f"INSERT OR REPLACE INTO {table} SELECT ?, {', '.join(rest)} FROM one_{table}",
                    [name],
                )
    for shelf in ("observations", "products", "work"):
        for name in NAMES[1:]:
            (project.state / shelf / name).symlink_to("t")


def seconds(work, *arguments):
    began = time.perf_counter()
    work(*arguments)
    return time.perf_counter() - began


def resident():
    return int(Path("/proc/self/statm").read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE") / 1e6


def plan(planner, tile):
    state = planner.state
    observed = snapshot(state, tile, TileRecord(state, tile.name).basis)
    planner.refresh(Request(tile, stored_frame(state, tile), observed, STAGES))


def measure(project):
    command = min(seconds(lambda: project.command("status").check_returncode()) for _ in range(3))
    settings, jobs = load_config(project.config), Recorder()
    tiles = list(settings.tiles.values())
    sample = tiles[:: max(len(tiles) // SAMPLE, 1)]
    with open_state(project.state) as state:
        planner = Planner(state, jobs, 1, STAGES)
        ((count,),) = state.ledger.tuples("SELECT count(*) FROM granules")
        first = [(seconds(plan, planner, tile), resident()) for tile in sample]
        again = [seconds(plan, planner, tile) for tile in (sample * SAMPLE)[:SAMPLE]]
        assert jobs.jobs == []
        entries = [
            Entry(e.name, e.name, "", "1", e.date, (Asset("", ""),)) for e in map(holding, range(SAMPLE))
        ]
        figures = {
            "status of all tiles, s": seconds(read_status, settings, state),
            "a tile's first plan, with none kept, s": median(each for each, _ in first),
            "a later plan, s": median(again),
            "finding a tile's backlog, s": median(seconds(unread, state, e) for e in sample),
            "recording a new granule, s": median(
                seconds(Granules(state, "t").note, "MOD09GA", [e]) for e in entries
            ),
            "ledger, MB": (project.state / LEDGER).stat().st_size / 1e6,
        }
    figures["the whole command `status`, s"] = command
    if len(first) > 2:
        figures["the planner's memory of a tile, MB"] = (first[-1][1] - first[1][1]) / (len(first) - 2)
    print(
        f"{len(tiles)} tiles, {count:,} granules:",
        json.dumps({k: round(v, 4) for k, v in figures.items()}, indent=2),
    )


def main():
    quiet()
    with workspace() as folder, archive(DAYS) as (url, _):
        project = grown(folder, url, DAYS)
        measure(copy_of(project, folder / "many"))
        many = copy_of(project, folder / "many").configure(*config(url, DAYS, NAMES))
        multiply(many)
        measure(many)


if __name__ == "__main__":
    main()
