"""A small tile with years of daily MOD09GA behind it, from a catalog on loopback."""

import datetime as dt
import shutil
import threading
from contextlib import contextmanager

from kit.project import Project
from kit.timing import daemon
from tilewatchd.demo.archive import Archive, box_inside, grid_of
from tilewatchd.demo.landscape import Landscape
from tilewatchd.demo.sensor import Sensor
from tilewatchd.demo.setup import simulated_holding

LAND, TODAY = Landscape((64, 64), seed=3), dt.date(2025, 6, 2)
BOX = list(box_inside(grid_of(LAND.shape)))


def holding(number):
    """So many days after TODAY."""
    return simulated_holding(LAND, Sensor(), TODAY + dt.timedelta(number))


@contextmanager
def archive(days):
    """Gives its address, and its list of holdings, to which more can be added."""
    held = [holding(number) for number in range(-days, 0)]
    with Archive(lambda: held) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield f"{server.url}/search", held
        server.shutdown()


def config(url, days, tiles=("t",)):
    own = f'source = "s"\nproducts = ["MOD09GA"]\nbbox = {BOX}\nstart = {TODAY - dt.timedelta(days)}\n'
    source = f'[web]\nlisten = "127.0.0.1:0"\n[sources.s]\nkind = "earthdata"\nurl = "{url}"'
    return source, *(f"[tiles.{name}]\n{own}" for name in tiles)


def copy_of(project, folder, but=""):
    shutil.rmtree(folder, ignore_errors=True)
    shutil.copytree(project.folder, folder, ignore=shutil.ignore_patterns(but))
    return Project(folder)


def grown(folder, url, days, younger=None):
    """Caught up on so many days. It starts from a copy of a `younger` one, which is quicker."""
    own = folder / f"{days}-days"
    project = copy_of(younger, own) if younger and not own.exists() else Project(own)
    with daemon(project.configure(*config(url, days))) as catch_up:
        catch_up()
    return project
