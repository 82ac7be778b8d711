"""The commands that run the daemon."""

import shlex
import shutil
import signal
import sys
import threading
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path

import click

from tilewatchd import report
from tilewatchd.cli.display import progress_bars, say, say_failures, say_tile
from tilewatchd.cli.options import config_option, once_option, verbose_option
from tilewatchd.config.loading import Config, load_config
from tilewatchd.demo.setup import TILE, demo_archive
from tilewatchd.logs import configure_logging, log
from tilewatchd.service import open_service
from tilewatchd.store.state import read_state


@click.command()
@config_option
@once_option
@verbose_option
def run(config_path: Path, once: bool, verbose: bool) -> None:
    """Watch the sources, and keep every tile's products and alerts up to date."""
    stop = _stop_on_signal()
    configure_logging(verbose)
    sys.exit(_serve(load_config(config_path), stop, once, lambda: None))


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
    stop = _stop_on_signal()
    configure_logging(verbose)
    with demo_archive(config_path):
        config = load_config(config_path)
        products = config_path.parent / "state" / "products" / TILE
        say("SIMULATED DATA: six years of daily MOD09GA over an invented landscape, served on loopback.")
        say(f"The first maps appear in {products} within a minute.")
        sys.exit(_serve(config, stop, once, lambda: _say_where_to_look(config, config_path, products, once)))


def _say_where_to_look(config: Config, config_path: Path, products: Path, once: bool) -> None:
    with read_state(config.state_dir) as state:
        for alert in report.alerts(state):
            say(f"  Alert ({alert['state']}): {alert['summary']}")
    program = sys.argv[0] if "/" in sys.argv[0] and not shutil.which("tilewatch") else "tilewatch"
    say()
    say("Where to look (all of it simulated):")
    for command in ("status", f"images {TILE}", "alerts"):
        say(f"  {shlex.quote(program)} {command} -c {shlex.quote(str(config_path))}")
    for name, what in {
        "filled/ndvi/": "cloud-free NDVI for every 8 days; open these in QGIS",
        "trend/ndvi.tif": "the slow decline in the north-east, and the fire in the south-west",
        "pia/areas.geojson": "the ground that does not change",
        "rpv/red/": "how reflectance depends on sun and view",
    }.items():
        say(f"  {products}/{name:20}{what}")
    if not once:
        say("Still watching for new granules: stop with Ctrl-C.")


def _stop_on_signal() -> threading.Event:
    stop = threading.Event()
    for number in (signal.SIGTERM, signal.SIGINT):
        # The handler runs in the main thread, which may be holding the event's own lock.
        signal.signal(number, lambda *_: threading.Thread(target=stop.set, daemon=True).start())
    return stop


def _serve(config: Config, stop: threading.Event, once: bool, afterword: Callable[[], None]) -> int:
    with ExitStack() as stack:
        bars = stack.enter_context(ExitStack())
        service = stack.enter_context(open_service(config, stop, bars.enter_context(progress_bars())))

        def caught_up() -> bool:
            bars.close()
            log.info("caught up")
            with read_state(config.state_dir) as state:
                status = report.status(config, state)
            if once or sys.stdout.isatty():
                for tile in status["tiles"]:
                    say_tile(tile)
                say_failures(status["failures"])
            afterword()
            return not status["failures"]

        if not once:
            service.watch(caught_up)
            return 0
        sound = service.catch_up()
        return 0 if stop.is_set() or (caught_up() and sound) else 1
