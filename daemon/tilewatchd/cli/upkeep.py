"""The commands that check, repair, rebuild and copy the state."""

import sys
from pathlib import Path

import click

from tilewatchd import report
from tilewatchd.cli.display import say
from tilewatchd.cli.options import config_option
from tilewatchd.cli.progress import progress_bars
from tilewatchd.cli.summaries import say_failures
from tilewatchd.config.loading import Config, load_config
from tilewatchd.lifecycle import Signals
from tilewatchd.logs import configure_logging
from tilewatchd.service import open_service
from tilewatchd.store import backup as backups
from tilewatchd.store import recovery, verifying
from tilewatchd.store.state import open_state, read_state, require_state


@click.command()
@config_option
@click.option("--repair", is_flag=True, help="Fetch or compute again what is damaged. Stop the daemon first.")
def verify(config_path: Path, repair: bool) -> None:
    """Check the ledger, and every file against its checksum."""
    config = load_config(config_path)
    require_state(config.state_dir)
    with (open_state if repair else read_state)(config.state_dir) as state:
        count, faults = verifying.verify(state)
        for claim, fault in faults.items():
            say(f"{claim.path} {fault}")
            if repair:
                verifying.disown(state, claim)
    if repair and faults:
        _catch_up(config)
        with read_state(config.state_dir) as state:
            count, faults = verifying.verify(state)
        if not _sound(config):
            sys.exit(1)
    remedy = "their source must have them again" if repair else "run `tilewatch verify --repair`"
    say(
        f"{len(faults)} faults in {count:,} files: {remedy}."
        if faults
        else f"The ledger and {count:,} files are sound."
    )
    sys.exit(1 if faults else 0)


def _catch_up(config: Config, rebuilt: str | None = None) -> None:
    configure_logging()
    with progress_bars() as progress, open_service(config, Signals().stop, progress) as service:
        if rebuilt:
            service.rebuild(rebuilt)
        else:
            service.catch_up()


def _sound(config: Config) -> bool:
    with read_state(config.state_dir) as state:
        say_failures(failures := report.status(config, state)["failures"])
    return not failures


@click.command()
@click.argument("tile")
@config_option
def rebuild(tile: str, config_path: Path) -> None:
    """Compute a tile's results again from its observations. Stop the daemon first."""
    config = load_config(config_path)
    _catch_up(config, config.tile(tile).name)
    sys.exit(0 if _sound(config) else 1)


@click.command()
@click.argument("folder", metavar="DIR", type=click.Path(file_okay=False, path_type=Path))
@config_option
def backup(folder: Path, config_path: Path) -> None:
    """Copy the state to a new folder, even while the daemon runs. To restore it, point state_dir there."""
    with read_state(load_config(config_path).state_dir) as state:
        say(f"Copied the ledger and {backups.backup(state, folder):,} files to {folder}.")


@click.command()
@config_option
def recover(config_path: Path) -> None:
    """Make a lost or damaged ledger again, from the observations and the records beside them."""
    configure_logging()
    config = load_config(config_path)
    for tile, count in recovery.recover(config.state_dir, config.tiles).items():
        say(f"{tile}: {count:,} observation files recovered.")
    say("The next `tilewatch run` computes the products again. Until then the old ones stay.")
