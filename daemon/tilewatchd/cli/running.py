"""The commands that run the daemon."""

import os
import shlex
import shutil
import sys
import threading
import webbrowser
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from pathlib import Path

import click

from tilewatchd.cli.options import config_option, once_option, verbose_option
from tilewatchd.cli.output import progress_bars, say
from tilewatchd.cli.status import say_failures, say_tile, say_unread, say_warnings
from tilewatchd.config.loading import Config, load_config
from tilewatchd.demo.setup import TILE, demo_archive
from tilewatchd.log import log
from tilewatchd.queries.alerts import list_alerts
from tilewatchd.queries.status import read_status
from tilewatchd.runtime.lifecycle import Signals, watch
from tilewatchd.runtime.logs import configure_logging
from tilewatchd.runtime.service import Service, open_service
from tilewatchd.store.state import read_state
from tilewatchd.web.server import serving


@click.command()
@config_option
@once_option
@verbose_option
def run(config_path: Path, once: bool, verbose: bool) -> None:
    """Watch the sources, and keep every tile's products and alerts up to date."""
    signals = Signals(None if once else config_path)
    configure_logging(verbose)
    sys.exit(_serve(load_config(config_path), signals, once))


@click.command()
@click.option(
    "-c",
    "--config",
    "config_path",
    type=click.Path(path_type=Path, dir_okay=False),
    default="tilewatch-demo/config.toml",
    show_default=True,
    help="Where the demo keeps its config, with its state beside it.",
)
@once_option
@verbose_option
def demo(config_path: Path, once: bool, verbose: bool) -> None:
    """Run everything on a simulated archive, with no account or network."""
    signals = Signals(None if once else config_path)
    configure_logging(verbose)
    with demo_archive(config_path):
        config = load_config(config_path)
        products = config_path.parent / "state" / "products" / TILE
        say("SIMULATED DATA: six years of daily MOD09GA over an invented landscape, served on loopback.")
        say(f"The first maps appear in {products} within a minute.")
        afterword = partial(_say_where_to_look, config, config_path, products, once)
        sys.exit(_serve(config, signals, once, _open_dashboard, afterword))


def _say_where_to_look(config: Config, config_path: Path, products: Path, once: bool) -> None:
    with read_state(config.state_dir) as state:
        for alert in list_alerts(state):
            say(f"  Alert ({alert['state']}): {alert['summary']}")
    program = sys.argv[0] if "/" in sys.argv[0] and not shutil.which("tilewatch") else "tilewatch"
    say()
    say("Where to look (all of it simulated):")
    for command in ("status", f"images {TILE}", "alerts", f"zones {TILE}", f"report {TILE}"):
        say(f"  {shlex.quote(program)} {command} -c {shlex.quote(str(config_path))}")
    for name, what in {
        "filled/ndvi/": "cloud-free NDVI for every 8 days; open these in QGIS",
        "trend/ndvi.tif": "the slow decline in the north-east",
        "breaks/ndvi.tif": "the fire in the south-west",
        "pia/areas.geojson": "the ground that does not change",
        "rpv/red/": "how reflectance depends on sun and view",
    }.items():
        say(f"  {products}/{name:20}{what}")
    if once:
        say("Without --once, the demo also serves a dashboard.")
    else:
        say("Still watching for new granules: stop with Ctrl-C.")


def _serve(
    config: Config,
    signals: Signals,
    once: bool,
    started: Callable[[Service], object] = lambda service: None,
    afterword: Callable[[], None] = lambda: None,
) -> int:
    with ExitStack() as bars:
        progress = bars.enter_context(progress_bars())

        def caught_up(current: Config) -> bool:
            bars.close()
            log.info("caught up")
            with read_state(current.state_dir) as state:
                status = read_status(current, state)
            if once or sys.stdout.isatty():
                for tile in status["tiles"]:
                    say_tile(tile)
                    say_warnings(tile)
                for source in status["sources"]:
                    say_unread(source["name"], source["unread"])
                say_failures(status["failures"])
            afterword()
            return all(each.get("known") for each in status["failures"])

        if not once:
            watch(config, signals, progress, serving, started, caught_up)
            return 0
        with open_service(config, signals.stop, progress) as service:
            service.dashboard = config.web.url
            sound = service.catch_up()
            return 0 if signals.stop.is_set() or (caught_up(config) and sound) else 1


def _open_dashboard(service: Service) -> None:
    if service.dashboard:
        say(f"The dashboard is at {service.dashboard}")
        # Without a display, a text browser would take over the terminal.
        if sys.stdout.isatty() and os.environ.keys() & {"DISPLAY", "WAYLAND_DISPLAY"}:
            threading.Thread(target=webbrowser.open, args=(service.dashboard,), daemon=True).start()
