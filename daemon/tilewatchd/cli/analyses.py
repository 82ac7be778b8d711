"""The one-off analyses: `bands`, `normalize`, `evaluate`, `fill`, `classify` and `misr`."""

import datetime as dt
import time
from dataclasses import replace
from functools import partial
from pathlib import Path

import click
from pydantic import ValidationError

from tilewatch.anisotropy.outliers import MAX_COST
from tilewatch.compositing.variables import WATCHABLE
from tilewatch.gapfill.evaluation import rank_methods
from tilewatch.gapfill.methods import METHODS
from tilewatchd.analyses import band_ranking, landcover, normalizing
from tilewatchd.analyses.evaluation import sample_of
from tilewatchd.analyses.misr import classify_places, cleaned, read_series, summaries
from tilewatchd.analyses.stack_filling import fill_stack
from tilewatchd.cli.options import (
    BAND,
    DAY,
    LATITUDE,
    LONGITUDE,
    VARIABLE,
    config_option,
    json_option,
)
from tilewatchd.cli.output import (
    EXISTING,
    TARGET,
    progress_bars,
    save_figure,
    say,
    say_csv,
    say_json,
    say_table,
    writing,
)
from tilewatchd.cli.series import series_plot, show_series
from tilewatchd.config.fields import nearest
from tilewatchd.config.loading import load_config
from tilewatchd.config.products import read_dates
from tilewatchd.config.stages import Rpv
from tilewatchd.errors import StateError
from tilewatchd.figures.analyses import draw_samples, draw_scores
from tilewatchd.queries.tiles import stored_view
from tilewatchd.store.state import read_state


@click.command()
@click.argument("tile")
@config_option
@json_option
@click.option("--labels", type=EXISTING, help="A CSV of date and label: clean, contaminated or unclear.")
def bands(tile: str, config_path: Path, as_json: bool, labels: Path | None) -> None:
    """Rank the bands by how well they screen a tile."""
    config = load_config(config_path)
    with read_state(config.state_dir) as state:
        rows = band_ranking.rank_bands(
            state, config.tile(tile), band_ranking.read_labels(labels) if labels else None
        )
    if as_json:
        say_json(rows)
        return
    say(f"On {rows[0]['images']} images, against {'your labels' if labels else 'the majority of the bands'}:")
    cells = ([e["band"], f"{e['right']:.0%}", e["contaminated_accepted"], e["clean_rejected"]] for e in rows)
    say_table(("Band", "Right", "Contaminated accepted", "Clean rejected"), cells)


@click.command()
@click.argument("tile")
@click.argument("image", type=EXISTING)
@config_option
@click.option("-o", "--output", type=TARGET, help="[default: IMAGE's name with -normalized]")
@click.option(
    "--band", "named", type=BAND, multiple=True, metavar="NAME=NUMBER", help="[default: by band descriptions]"
)
def normalize(
    tile: str, image: Path, config_path: Path, output: Path | None, named: tuple[tuple[str, str | int], ...]
) -> None:
    """Bring a GeoTIFF of the area, in any unit and resolution, to the invariant areas' reflectance."""
    numbers = {name: layer for name, layer in named if isinstance(layer, int)}
    if len(numbers) < len(dict(named)):
        raise click.UsageError("write each band like --band red=1")
    config = load_config(config_path)
    with read_state(config.state_dir) as state:
        grid = stored_view(state, config.tile(tile)).frame.grid
        statistics = state.result_path(tile, "products/pia/statistics.tif")
    if not statistics.exists():
        raise StateError(f"{tile} has no invariant areas yet: `tilewatch status` says why")
    lines = normalizing.fit_image(statistics, grid, image, numbers)
    with writing(output or image.with_name(f"{image.stem}-normalized.tif"), image) as path:
        normalizing.write_normalized(image, lines, path)
    say_table(
        ("Band", "Gain", "Offset"),
        ([name, f"{e.gain:.5g}", f"{e.offset:.5g}"] for name, (_, e) in lines.items()),
    )


_METHOD = click.Choice(list(METHODS), case_sensitive=False)
_SCORES = {
    "method": "Method",
    "discs_rmse": "RMSE in discs",
    "clouds_rmse": "Under clouds",
    "whole_rmse": "Whole",
    "newest_rmse": "Newest",
    "rmse": "Mean",
    "covered": "Within 1.96 sd",
    "fallback": "Fallback",
    "seconds": "Seconds",
}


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
    """Rank the gap-filling methods on a tile, by withholding discs, clouds' shapes and whole images."""
    config = load_config(config_path)
    variable = variable or next((each.name for each in config.tile(tile).composited), "ndvi")
    title = config.tile(tile).variable(variable).title
    with read_state(config.state_dir) as state:
        cube, dates, options = sample_of(state, config.tile(tile), variable, methods or list(METHODS))
    with progress_bars() as progress:
        rows = rank_methods(cube, dates, options, images, partial(progress, "methods"), time.perf_counter)
    if as_json:
        say_json(rows)
    else:
        cells = [[row[key] for key in _SCORES] for row in rows]
        for name, key, test in (("straight line", "line", "whole"), ("last look", "last_look", "newest")):
            rival = {"method": name, f"{test}_rmse": rows[0][f"{key}_rmse"]}
            cells.append([rival.get(each) for each in _SCORES])
        say_table(list(_SCORES.values()), cells)
    save_figure(
        draw_scores(
            rows,
            f"{title} in {tile}, {cube.shape[1]} x {cube.shape[2]} pixels",
        ),
        plot,
    )


@click.command()
@click.argument("stack", type=EXISTING)
@config_option
@click.option("-o", "--output", type=TARGET, help="[default: STACK's name with -filled]")
@click.option("--method", type=_METHOD, default="auto", show_default=True)
@click.option("--dates", type=EXISTING, help="One date a line.  [default: the bands' descriptions]")
@click.option("--nodata", type=float, help="A value that marks gaps, besides the file's own.")
@click.option("--smooth", is_flag=True, help="Replace outliers too.")
@click.option("--max-gap", type=click.IntRange(1), metavar="DAYS", help="Leave longer gaps empty.")
def fill(
    stack: Path,
    config_path: Path,
    output: Path | None,
    method: str,
    dates: Path | None,
    nodata: float | None,
    smooth: bool,
    max_gap: int | None,
) -> None:
    """Fill a GeoTIFF that has one band a date. Deviations and distances go in files beside it."""
    output = output or stack.with_name(f"{stack.stem}-filled.tif")
    days = read_dates(dates) if dates else ()
    with (
        writing(output.with_stem(f"{output.stem}-distance"), stack) as distance,
        writing(output.with_stem(f"{output.stem}-sd"), stack) as sd,
        writing(output, stack) as values,
        progress_bars() as progress,
    ):
        report, options = (
            partial(progress, "images"),
            {"method": method, "smooth": smooth, "max_gap": max_gap},
        )
        filled, fallen, empty = fill_stack(stack, (values, sd, distance), days, nodata, report, **options)
    why = "in pixels that no date saw" + f" or in gaps of over {max_gap} days" * bool(max_gap)
    say(
        f"Filled {filled:,} values."
        + f" For {fallen:,} of them {method} had no answer, and the pixel's mean stands in." * bool(fallen)
        + f" {empty:,} stay empty, {why}." * bool(empty)
    )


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
    variables = variables or tuple(each.name for each in config.tile(tile).variables) or ("ndvi",)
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


@click.command()
@click.argument("files", nargs=-1, required=True, type=EXISTING)
@config_option
@click.option("--lon", type=LONGITUDE, help="Where to read granules, with --lat.")
@click.option("--lat", type=LATITUDE)
@click.option("--variable", type=VARIABLE, help="Show this one series, such as rpv.red.k.")
@click.option("--place", help="Its place, if there are several.")
@click.option(
    "--max-cost", default=f"{MAX_COST:g}", show_default=True, help="A limit, or empty, sparse or fall."
)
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
    series = cleaned(read_series(files, None if lon is None or lat is None else (lon, lat)), rule)
    if labels:
        confusion, rows = classify_places(series, labels)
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
        show_series(series[place, variable], WATCHABLE[variable], place, plot)
    else:
        say_csv(summaries(series))
