"""A backfill through every stage, with ten times the pixels, and with ten times the tiles."""

import shutil

from kit.granules import FOLDER, drop, holding
from kit.project import Project
from kit.timing import daemon, workspace
from tilewatchd.demo.landscape import Landscape
from tilewatchd.demo.sensor import Sensor

USUAL, LARGE, DAYS, WARM_UP = 172, 544, 24, 10


def backfill(folder, side, tiles):
    """The workers warm up on a tile of their own."""
    shutil.rmtree(folder, ignore_errors=True)
    tables = (f'[tiles.t{n}]\nsource = "s"\nproducts = ["MOD09GA"]' for n in range(tiles))
    other = '[sources.w]\nkind = "folder"\npath = "warm"\n[tiles.w]\nsource = "w"\nproducts = ["MOD09GA"]'
    project = Project(folder).configure(FOLDER, other, *tables)
    (folder / "warm").mkdir()
    drop(folder / "warm", *map(holding, range(WARM_UP)))
    with daemon(project) as catch_up:
        catch_up()
        drop(project.inbox, *(holding(n, Sensor(), land=Landscape((side, side), 1)) for n in range(DAYS)))
        return catch_up()


def main():
    with workspace() as folder:
        usual = None
        for side, tiles in ((USUAL, 1), (LARGE, 1), (USUAL, 10)):
            run = backfill(folder / "sizes", side, tiles)
            usual = usual or run
            print(
                f"{tiles} of {side} x {side}, {DAYS} days: {run['seconds']:.1f} s,"
                f" {run['seconds'] / usual['seconds']:.1f} times the first; a worker {run['worker']:.0f} MB",
                flush=True,
            )


if __name__ == "__main__":
    main()
