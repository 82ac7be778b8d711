"""The group of commands, and how errors become exit codes."""

import gc
import sqlite3
import sys
from functools import cache
from importlib import import_module
from typing import Any

import click

from tilewatch.errors import NO_ROOM, TilewatchError
from tilewatchd.errors import ConfigError, StateError, explain, is_expected
from tilewatchd.runtime.logs import configure_logging

# Only the module of the command that is run is imported, which keeps the quick commands quick.
_MODULES = {
    "starting": ("init", "check", "products"),
    "running": ("run", "demo"),
    "status": ("status", "images"),
    "series": ("series",),
    "export": ("export",),
    "zones": ("zones", "report"),
    "losses": ("losses", "sample", "estimate"),
    "seasons": ("seasons",),
    "alerts": ("alerts", "notify"),
    "marks": ("mark",),
    "studies": ("screening", "pia", "rpv", "changes", "composites"),
    "analyses": ("classify", "fill", "evaluate", "misr", "bands", "normalize"),
    "upkeep": ("verify", "rebuild", "reread", "backup", "recover", "accept", "rename", "remove", "prune"),
}
# How `--help` lists them: by what the user is doing.
_JOBS = {
    "Set up and run": ("demo", "init", "products", "check", "run", "status", "notify"),
    "Watch a forest and report its loss": ("alerts", "mark", "losses", "sample", "estimate", "report"),
    "Follow fields through a season": ("seasons", "zones"),
    "Get clean, filled series": ("images", "series", "export", "fill", "evaluate"),
    "Study a tile": (*_MODULES["studies"], "bands", "classify", "normalize", "misr"),
    "Look after the stored data": _MODULES["upkeep"],
}


@cache
def _load(module: str) -> Any:
    """Imports make much that lasts and little garbage, so searching them for it only costs time."""
    gc.disable()
    try:
        return import_module(f"tilewatchd.cli.{module}")
    finally:
        gc.freeze()
        gc.enable()


class _Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return [name for names in _MODULES.values() for name in names]

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        for module, names in _MODULES.items():
            if cmd_name in names:
                commands = vars(_load(module)).values()
                return next(
                    each for each in commands if isinstance(each, click.Command) and each.name == cmd_name
                )
        return None

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        width = max(map(len, self.list_commands(ctx)))
        for job, names in _JOBS.items():
            commands = filter(None, (self.get_command(ctx, name) for name in names))
            # Whole first sentences, which click would cut off at the end of the line.
            rows = [(str(each.name).ljust(width), each.get_short_help_str(sys.maxsize)) for each in commands]
            with formatter.section(job):
                formatter.write_dl(rows)

    def invoke(self, ctx: click.Context) -> Any:
        try:
            return super().invoke(ctx)
        except TilewatchError as error:
            click.echo(f"Error: {error}", err=True)
            ctx.exit(2 if isinstance(error, ConfigError | StateError) else 1)
        except (sqlite3.Error, OSError) as error:
            if not is_expected(error) or (isinstance(error, OSError) and error.errno not in NO_ROOM):
                raise
            click.echo(f"Error: {explain(error)}", err=True)
            ctx.exit(1)


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(package_name="tilewatch", prog_name="tilewatch")
def main() -> None:
    """Watch satellite archives: screen each image, keep cloud-free products fresh, and report change."""
    configure_logging()  # or a warning about a file would be printed among a command's results
