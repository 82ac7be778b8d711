"""The command that gives each zone's seasons."""

from pathlib import Path

import click

from tilewatchd.cli.options import config_option, plot_option
from tilewatchd.cli.output import save_figure, say_csv
from tilewatchd.config.loading import load_config
from tilewatchd.config.zones import read_attribute
from tilewatchd.queries.seasons import COLUMNS, ZoneSeasons
from tilewatchd.queries.tiles import stored_view
from tilewatchd.queries.zones import find_zones, require_zones, stored_zones, why_no_table
from tilewatchd.store.state import read_state


@click.command()
@click.argument("tile")
@config_option
@click.option("--zone", "names", multiple=True, metavar="NAME", help="Only this zone. May be repeated.")
@click.option("--by", "attribute", metavar="ATTRIBUTE", help="Rank each among the zones that share this.")
@click.option(
    "--first-month",
    type=click.IntRange(1, 12),
    default=1,
    metavar="N",
    help="The month that begins the year in which crops are counted.  [default: 1]",
)
@click.option("--empty", is_flag=True, help="Add a row for each year without a season.")
@plot_option("seasons.png", "Also draw the last season over the earlier ones.")
def seasons(
    tile: str,
    config_path: Path,
    names: tuple[str, ...],
    attribute: str | None,
    first_month: int,
    empty: bool,
    plot: Path | None,
) -> None:
    """Print a row for each zone and season, as CSV."""
    config = load_config(config_path)
    own = config.tile(tile)
    if names or attribute:
        require_zones(own)
    if plot and names[1:]:
        raise click.UsageError("--plot draws one zone: give --zone once, or not at all for the whole tile")
    with read_state(config.state_dir) as state:
        view = stored_view(state, own)
        placed = stored_zones(view)
        if own.settings.zones and not placed:
            raise why_no_table(state, own)
        found = ZoneSeasons.read(view)
    chosen = find_zones(placed, names or placed.names) if placed else [found.whole_tile]
    path = own.settings.zones
    groups = read_attribute(path, own.settings.zone_name, attribute) if path and attribute else {}
    if plot:
        from tilewatchd.figures.seasons import figure_of_seasons

        zone = chosen[0] if names else found.whole_tile
        save_figure(figure_of_seasons(found.course(zone), found.names[zone]), plot)
    say_csv(found.rows(chosen, groups, first_month, empty), COLUMNS)
