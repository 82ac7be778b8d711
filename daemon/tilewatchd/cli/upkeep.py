"""The commands that look after the state: check, repair, rebuild, copy, rename and delete it."""

import sys
from pathlib import Path

import click
from rich.filesize import decimal

from tilewatchd.cli.options import config_option
from tilewatchd.cli.output import progress_bars, say
from tilewatchd.cli.status import say_failures
from tilewatchd.config.fields import safe_name
from tilewatchd.config.loading import Config, load_config
from tilewatchd.errors import StateError
from tilewatchd.queries.status import read_status
from tilewatchd.runtime.lifecycle import Signals
from tilewatchd.runtime.logs import configure_logging
from tilewatchd.runtime.service import open_service
from tilewatchd.store import backup as backups
from tilewatchd.store import housekeeping, recovery, verifying
from tilewatchd.store.granules import Granules
from tilewatchd.store.holds import Holds
from tilewatchd.store.state import open_state, read_state, require_state
from tilewatchd.store.tiles import TileRecord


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
                verifying.note_damaged(state, claim)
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
        say_failures(failures := read_status(config, state)["failures"])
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
@click.argument("tile")
@config_option
def reread(tile: str, config_path: Path) -> None:
    """Have the next run fetch and read a tile's granules again. Stop the daemon first.

    Images whose granules have gone, or can no longer be read, stay as they are.
    """
    config = load_config(config_path)
    name = config.tile(tile).name
    require_state(config.state_dir)
    with open_state(config.state_dir) as state, state.ledger.transaction():
        count = Granules(state, name).read_again()
        TileRecord(state, name).note_cause("rebuild")
    say(f"The next `tilewatch run` reads {count:,} granule{'s' * (count != 1)} of {name} again.")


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


@click.command()
@click.argument("tiles", metavar="[TILE]...", nargs=-1)
@config_option
@click.option("--all", "every", is_flag=True, help="Every tile that is waiting.")
def accept(tiles: tuple[str, ...], config_path: Path, every: bool) -> None:
    """Let a change or a withdrawal that `status` shows as waiting go ahead. It works beside the daemon."""
    if bool(tiles) == every:
        raise click.UsageError("name the tiles, or give --all")
    config = load_config(config_path)
    with read_state(config.state_dir) as state:
        every_holds = [Holds(state, config.tile(name).name) for name in tiles or config.tiles]
        if not (waiting := [(holds, each) for holds in every_holds for each in holds.all().values()]):
            raise StateError(
                "nothing is waiting there: a change is held only once `tilewatch run` has met it"
            )
        for holds, each in waiting:
            holds.accept(each)
            say(f"Accepted: {each['reason']}")
    say(
        "The daemon goes ahead within a minute, or at its next start."
        " Observations are kept until `tilewatch prune`."
    )


@click.command()
@click.argument("old")
@click.argument("new")
@config_option
def rename(old: str, new: str, config_path: Path) -> None:
    """Give a tile's history, products and alerts a new name.

    Stop the daemon first, and rename it in the config too.
    """
    try:
        safe_name(new)
    except ValueError as error:
        raise click.UsageError(f"{new!r}: {error}") from None
    config = load_config(config_path)
    require_state(config.state_dir)
    with open_state(config.state_dir) as state:
        housekeeping.rename_tile(state, old, new)
    say(f"Renamed {old} to {new}. Its products are now in {config.state_dir / 'products' / new}.")
    if new not in config.tiles:
        say(
            f"Before the next run, rename it in {config_path} too,"
            " in its tables and in any notifier or silence."
        )


@click.command()
@click.argument("tile")
@config_option
@click.option("--yes", is_flag=True, help="Do not ask first, as it does on a terminal.")
def remove(tile: str, config_path: Path, yes: bool) -> None:
    """Delete a tile's observations, products, alerts and marks for good. Stop the daemon first."""
    config = load_config(config_path)
    require_state(config.state_dir)
    with open_state(config.state_dir) as state:
        housekeeping.require_stored(state, tile)
        size = decimal(housekeeping.stored_bytes(state, tile))
        if sys.stdin.isatty() and not yes:
            click.confirm(
                f"Delete all {size} of {tile}, including what its source may no longer have?", abort=True
            )
        housekeeping.remove_tile(state, tile)
    say(f"Removed {tile}, and freed {size}.")
    if tile in config.tiles:
        say(f"It is still in {config_path}, so the next run starts it afresh.")


@click.command()
@click.argument("tile")
@config_option
def prune(tile: str, config_path: Path) -> None:
    """Delete the observations that changes to a tile have set aside. Stop the daemon first."""
    config = load_config(config_path)
    require_state(config.state_dir)
    with open_state(config.state_dir) as state:
        size = housekeeping.prune(state, config.tile(tile))
    say(f"Freed {decimal(size)}." if size else f"{tile} has nothing set aside.")
