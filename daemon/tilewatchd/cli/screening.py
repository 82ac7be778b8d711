"""The commands that put screening and the invariant areas to a user's own questions."""

from pathlib import Path

import click

from tilewatchd.cli.display import say, say_json, say_table
from tilewatchd.cli.files import EXISTING, TARGET, writing
from tilewatchd.cli.options import BAND, config_option, json_option
from tilewatchd.config.loading import load_config
from tilewatchd.errors import StateError
from tilewatchd.store.state import read_state
from tilewatchd.tools import normalizing, ranking
from tilewatchd.tools.stored import stored_view


@click.command()
@click.argument("tile")
@config_option
@json_option
@click.option("--labels", type=EXISTING, help="A CSV of date and label: clean, contaminated or unclear.")
def bands(tile: str, config_path: Path, as_json: bool, labels: Path | None) -> None:
    """Rank the bands by how well they screen a tile."""
    config = load_config(config_path)
    with read_state(config.state_dir) as state:
        rows = ranking.rank_bands(state, config.tile(tile), ranking.read_labels(labels) if labels else None)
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
