"""The command that classifies land cover."""

import datetime as dt
from dataclasses import replace
from pathlib import Path

import click

from tilewatchd.cli.display import say, say_table
from tilewatchd.cli.files import EXISTING, save_figure, writing
from tilewatchd.cli.options import DAY, VARIABLE, config_option
from tilewatchd.config.loading import load_config
from tilewatchd.figures.classes import draw_samples
from tilewatchd.store.state import read_state
from tilewatchd.tools import landcover


@click.command()
@click.argument("tile")
@click.argument("labels", type=EXISTING)
@config_option
@click.option(
    "--field", default="class", show_default=True, help="The property or column that names the class."
)
@click.option("--variable", "variables", type=VARIABLE, multiple=True, help="[default: the tile's]")
@click.option("--means", is_flag=True, help="Use each variable's mean, and not its whole series.")
@click.option("--start", type=DAY)
@click.option("--end", type=DAY)
@click.option(
    "-o", "--output", type=click.Path(file_okay=False, path_type=Path), default="landcover", show_default=True
)
def classify(
    tile: str,
    labels: Path,
    config_path: Path,
    field: str,
    variables: tuple[str, ...],
    means: bool,
    start: dt.datetime | None,
    end: dt.datetime | None,
    output: Path,
) -> None:
    """Map land cover by nearest neighbours, from LABELS: GeoJSON, or a CSV of lon, lat and class."""
    config, labelled = load_config(config_path), landcover.read_labelled(labels, field)
    variables = variables or config.tile(tile).variables or ("ndvi",)
    span = start.date() if start else dt.date.min, end.date() if end else dt.date.max
    with read_state(config.state_dir) as state:
        found = landcover.features_of(state, config.tile(tile), variables, means, span)
    model = landcover.train(found, labelled, len(variables))
    with writing(output / "classes.tif") as path:
        landcover.write_map(path, found, model)
    with writing(output / "confusion.csv", labels) as path:
        landcover.write_confusion(path, model.names, model.confusion)
    in_own_units = replace(model.known, samples=model.known.samples * model.scale)
    shown = in_own_units if len(model.scale) <= 2 else model.known
    save_figure(draw_samples(shown, model.names, found.names), output / "samples.png")
    matrix, names = model.confusion, model.names
    say(f"Held out: {matrix.trace() / matrix.sum():.1%} of {matrix.sum()} right. Rows are your labels.")
    say_table(["", *names], ([name, *row] for name, row in zip(names, matrix.tolist(), strict=True)))
