"""The commands that try gap filling on a user's own data."""

from functools import partial
from pathlib import Path

import click

from tilewatch.compositing.variables import title
from tilewatch.gapfill.methods import METHODS
from tilewatchd.cli.display import say, say_json, say_table
from tilewatchd.cli.files import EXISTING, TARGET, save_figure, writing
from tilewatchd.cli.options import VARIABLE, config_option, json_option
from tilewatchd.cli.progress import progress_bars
from tilewatchd.config.loading import load_config
from tilewatchd.config.products import read_dates
from tilewatchd.figures.scores import draw_scores
from tilewatchd.store.state import read_state
from tilewatchd.tools.evaluation import rank_methods, sample_of
from tilewatchd.tools.stacks import fill_stack

_METHOD = click.Choice(list(METHODS), case_sensitive=False)


@click.command()
@click.argument("tile")
@config_option
@json_option
@click.option("--variable", type=VARIABLE, help="[default: the tile's first]")
@click.option("--method", "methods", type=_METHOD, multiple=True, help="[default: all]")
@click.option(
    "--images", type=click.IntRange(1), default=7, show_default=True, help="How many to cut gaps in."
)
@click.option("--plot", type=TARGET, default="evaluation.png", show_default=True)
def evaluate(
    tile: str,
    config_path: Path,
    as_json: bool,
    variable: str | None,
    methods: tuple[str, ...],
    images: int,
    plot: Path,
) -> None:
    """Rank the gap-filling methods on a tile, by withholding discs and other dates' clouds."""
    config = load_config(config_path)
    variable = variable or next(iter(config.tile(tile).composited), "ndvi")
    with read_state(config.state_dir) as state:
        cube, dates = sample_of(state, config.tile(tile), variable)
    with progress_bars() as progress:
        rows = rank_methods(cube, dates, methods or list(METHODS), images, partial(progress, "methods"))
    if as_json:
        say_json(rows)
    else:
        headings = "Method", "RMSE in discs", "Under clouds", "Mean", "Within 1.96 sd", "Seconds"
        say_table(headings, (list(row.values()) for row in rows))
    save_figure(
        draw_scores(rows, f"{title(variable)} in {tile}, {cube.shape[1]} x {cube.shape[2]} pixels"), plot
    )


@click.command()
@click.argument("stack", type=EXISTING)
@config_option
@click.option("-o", "--output", type=TARGET, help="[default: STACK's name with -filled]")
@click.option("--method", type=_METHOD, default="auto", show_default=True)
@click.option("--dates", type=EXISTING, help="One date a line.  [default: the bands' descriptions]")
@click.option("--nodata", type=float, help="A value that marks gaps, besides the file's own.")
@click.option("--smooth", is_flag=True, help="Replace outliers too.")
def fill(
    stack: Path,
    config_path: Path,
    output: Path | None,
    method: str,
    dates: Path | None,
    nodata: float | None,
    smooth: bool,
) -> None:
    """Fill a GeoTIFF that has one band a date. Standard deviations go in a second file."""
    output = output or stack.with_name(f"{stack.stem}-filled.tif")
    days, errors = read_dates(dates) if dates else (), output.with_stem(f"{output.stem}-sd")
    with writing(errors, stack) as sd, writing(output, stack) as values, progress_bars() as progress:
        report = partial(progress, "images")
        filled, empty = fill_stack(stack, (values, sd), days, nodata, report, method=method, smooth=smooth)
    say(f"Filled {filled:,} values." + f" {empty:,} stay empty, in pixels that no date saw." * bool(empty))
