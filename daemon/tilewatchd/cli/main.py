"""The group of commands, and how errors become exit codes."""

from typing import Any

import click

from tilewatch.errors import TilewatchError
from tilewatchd.cli import inspecting, preparing, running
from tilewatchd.errors import ConfigError, StateError


class _Commands(click.Group):
    def invoke(self, ctx: click.Context) -> Any:
        try:
            return super().invoke(ctx)
        except TilewatchError as error:
            click.echo(f"Error: {error}", err=True)
            ctx.exit(2 if isinstance(error, ConfigError | StateError) else 1)


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(package_name="tilewatch", prog_name="tilewatch")
def main() -> None:
    """Watch satellite archives: screen each image, keep cloud-free products fresh, and report change."""


for module in (preparing, running, inspecting):
    for command in vars(module).values():
        if isinstance(command, click.Command):
            main.add_command(command)
