"""A small finished state with something for every page, and its dashboard."""

from contextlib import contextmanager

from kit.granules import BOX, NDVI_TILE, drop, holding, write_declining_stack
from kit.project import Project
from kit.servers import Reply, Web
from tilewatchd.config.loading import parse_config
from tilewatchd.runtime.vitals import Vitals
from tilewatchd.web.server import serving

MARKUP = "<img src=x onerror=alert(1)>"


def filled_project(folder):
    """Tile `t` has a falling corner, `día 1` has MODIS days, and `empty` has nothing."""
    project, receiver = (
        Project(folder),
        Web(lambda request: Reply(status=503 * ("dead" in request.path) or 200)),
    )
    write_declining_stack(project.inbox / "stack.tif")
    drop(project.inbox, *map(holding, range(12)))
    (project.inbox / f"{MARKUP} 2020-03-01.tif").write_text("not a raster")
    modis = (
        f'source = "s"\nproducts = ["MOD09GA"]\nbbox = {BOX}\ngapfill.enabled = false\nrpv.enabled = false'
    )
    project.configure(
        '[sources.s]\nkind = "folder"\npath = "inbox"',
        NDVI_TILE,
        'period = "month"\ngapfill.method = "savgol"\nbreaks.enabled = false\nshifts.enabled = false',
        f'[tiles."día 1"]\n{modis}\n[tiles.empty]\n{modis}\nstart = 2024-01-01',
        *(f'[notify.{name}]\nkind = "webhook"\nurl = "{receiver.url}/{name}"' for name in ("ops", "dead")),
    )
    try:
        project.run()
    finally:
        receiver.close()
    return project


def with_web(project, *lines):
    return parse_config("\n".join([project.config.read_text(), "[web]", *lines]), project.config)


@contextmanager
def dashboard(project, *lines, vitals=None):
    with serving(with_web(project, 'listen = "127.0.0.1:0"', *lines), vitals or Vitals(60)) as url:
        yield url
