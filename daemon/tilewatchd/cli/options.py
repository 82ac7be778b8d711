"""Options that several commands take."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import click

from tilewatch.compositing.variables import ANY_BANDS
from tilewatchd.config.fields import nearest

config_option = click.option(
    "-c",
    "--config",
    "config_path",
    type=click.Path(path_type=Path),
    default="config.toml",
    show_default=True,
    metavar="FILE",
    help="The config file.",
)
json_option = click.option("--json", "as_json", is_flag=True, help="Print JSON.")
once_option = click.option("--once", is_flag=True, help="Catch up, deliver alerts and exit.")
verbose_option = click.option("-v", "--verbose", is_flag=True, help="Log every poll and granule.")


def plot_option(default: str, text: str) -> Callable[[Any], Any]:
    kind = click.Path(dir_okay=False, path_type=Path)
    words = f"{text}  [FILE is {default} unless given]"
    return click.option("--plot", is_flag=False, flag_value=default, type=kind, metavar="[FILE]", help=words)


class _Band(click.ParamType):  # type: ignore[type-arg]
    name = "band=layer"

    def convert(self, value: Any, param: Any, ctx: Any) -> tuple[str, str | int]:
        band, _, layer = (each.strip() for each in str(value).partition("="))
        if not layer:
            self.fail("write each band like --band red=1", param, ctx)
        if layer.isdecimal() and not int(layer):
            self.fail("bands are numbered from 1", param, ctx)
        if band.lower() not in ANY_BANDS:
            self.fail(f'unknown band "{band}": {nearest(band, ANY_BANDS)}', param, ctx)
        return band.lower(), int(layer) if layer.isdecimal() else layer


VARIABLE = str.lower  # the tile knows which there are
BAND = _Band()
LONGITUDE, LATITUDE = click.FloatRange(-180, 180), click.FloatRange(-90, 90)
DAY = click.DateTime(["%Y-%m-%d"])
_day_option = partial(click.option, type=DAY, metavar="DATE", callback=lambda _, __, day: day and day.date())
start_option = _day_option("--start", help="The first day.  [default: the tile's]")
end_option = _day_option("--end", help="The last day.  [default: the tile's]")
zone_option = click.option("--zone", metavar="NAME", help="One of the tile's zones.")


def place_options(command: Any) -> Any:
    """A pixel or a zone."""
    lon, lat = click.option("--lon", type=LONGITUDE), click.option("--lat", type=LATITUDE)
    return lon(lat(zone_option(command)))
