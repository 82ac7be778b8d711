"""The command that analyses MISR's RPV series."""

from pathlib import Path

import click
from pydantic import ValidationError

from tilewatchd.cli.display import say_csv
from tilewatchd.cli.files import EXISTING
from tilewatchd.cli.options import LATITUDE, LONGITUDE, VARIABLE, config_option
from tilewatchd.cli.pixels import series_plot, show_series
from tilewatchd.config.fields import nearest
from tilewatchd.config.stages import Rpv
from tilewatchd.tools import places
from tilewatchd.tools.misr import read_series


@click.command()
@click.argument("files", nargs=-1, required=True, type=EXISTING)
@config_option
@click.option("--lon", type=LONGITUDE, help="Where to read granules, with --lat.")
@click.option("--lat", type=LATITUDE)
@click.option("--variable", type=VARIABLE, help="Show this one series, such as rpv.red.k.")
@click.option("--place", help="Its place, if there are several.")
@click.option("--max-cost", default="20", show_default=True, help="A limit, or empty, sparse or fall.")
@click.option("--labels", type=EXISTING, help="Classify the places, from a CSV of place and class.")
@series_plot
def misr(
    files: tuple[Path, ...],
    config_path: Path,
    lon: float | None,
    lat: float | None,
    variable: str | None,
    place: str | None,
    max_cost: str,
    labels: Path | None,
    plot: Path | None,
) -> None:
    """Clean MISR RPV series, from CSV or granules, and print their trends and seasons."""
    try:
        rule = Rpv.model_validate({"max_cost": max_cost if max_cost.isalpha() else float(max_cost)}).max_cost
    except (ValidationError, ValueError):
        raise click.UsageError("--max-cost is a number above 0, or empty, sparse or fall") from None
    series = places.cleaned(read_series(files, None if lon is None or lat is None else (lon, lat)), rule)
    if labels:
        confusion, rows = places.classify_places(series, labels)
        click.echo(f"Held out: {confusion.trace()} of {confusion.sum()} places right", err=True)
        say_csv(rows)
    elif variable or place or plot:
        named, variables = (list(dict.fromkeys(key[part] for key in series)) for part in (0, 1))
        place = place or (named[0] if len(named) == 1 else "")
        if place not in named:
            raise click.UsageError(f"--place: {nearest(place, named)}")
        if variable is None or (place, variable) not in series:
            raise click.UsageError(
                f"--variable: {nearest('', [v for v in variables if (place, v) in series])}"
            )
        show_series(series[place, variable], variable, place, plot)
    else:
        say_csv(places.summaries(series))
