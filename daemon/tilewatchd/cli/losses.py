"""The commands that give the area lost: as it is mapped, and as a sample estimates it."""

import datetime as dt
from pathlib import Path

import click

from tilewatchd.analyses.sampling import POINTS, draw_sample, estimated, find_sample
from tilewatchd.cli.options import config_option, end_option, json_option, start_option
from tilewatchd.cli.output import say, say_csv, say_json, say_table
from tilewatchd.config.loading import load_config
from tilewatchd.errors import ConfigError
from tilewatchd.queries import Report
from tilewatchd.queries.losses import entries, require_account, split, total
from tilewatchd.queries.tiles import stored_view
from tilewatchd.queries.zones import require_zones, stored_zones, why_no_table
from tilewatchd.store.samples import Samples
from tilewatchd.store.state import read_state


@click.command()
@click.argument("tile")
@config_option
@click.option("--by-zone", is_flag=True, help="A row for each zone too.")
@click.option("--by-cause", is_flag=True, help="A row for each cause too, as the alerts' marks give it.")
@start_option
@end_option
def losses(
    tile: str, config_path: Path, by_zone: bool, by_cause: bool, start: dt.date | None, end: dt.date | None
) -> None:
    """Print the hectares lost in each period, as CSV."""
    config = load_config(config_path)
    own = config.tile(tile)
    with read_state(config.state_dir) as state:
        view = stored_view(state, own)
        require_account(view)
        placed = stored_zones(view) if by_zone else None
        if by_zone and not placed:
            require_zones(own)
            raise why_no_table(state, own)
        every = entries(view, start, end, placed.overlay if placed else None)
    columns = ["date", "hectares", "hectares_false", "alerts", *["zone"] * by_zone, *["cause"] * by_cause]
    rows = []
    for (date, zone, cause), some in sorted(
        split(every, lambda e: (e.date, e.zone, (e.cause or "") * by_cause)).items()
    ):
        row = {
            "date": str(date),
            "hectares": total(some),
            "hectares_false": total(some, "hectares_false"),
            "alerts": "; ".join(sorted({each.alert for each in some if each.alert})),
            "zone": placed.names[zone] if placed else "",
            "cause": cause,
        }
        rows.append({name: row[name] for name in columns})
    say_csv(rows, columns)


@click.command()
@click.argument("tile")
@config_option
@start_option
@end_option
@click.option("--points", type=click.IntRange(12, 5000), metavar="N", help=f"How many.  [default: {POINTS}]")
@click.option("--seed", type=click.IntRange(0), metavar="N", help="Another number draws other points.")
def sample(
    tile: str,
    config_path: Path,
    start: dt.date | None,
    end: dt.date | None,
    points: int | None,
    seed: int | None,
) -> None:
    """Draw points to judge, and print them as CSV. If a sample fits the options, that is printed again."""
    config = load_config(config_path)
    with read_state(config.state_dir) as state:
        view = stored_view(state, config.tile(tile))
        earlier = find_sample(view, start, end, points, seed)
        own = earlier or draw_sample(view, start, end, points or POINTS, seed or 0)
    marks = Samples(config.state_dir, view.tile.name).marks()
    say_csv(
        {
            "id": key,
            "longitude": each.longitude,
            "latitude": each.latitude,
            "start": own.start,
            "end": own.end,
        }
        | {
            "mark": marks[key].word if key in marks else None,
            "note": marks[key].note if key in marks else None,
        }
        for key, each in own.by_id.items()
    )
    click.echo(
        f"This sample was drawn {f'on {own.drawn[:10]}' if earlier else 'now'}. Judge its points in this"
        " order, from the tile's page or with `tilewatch mark ID true|false`, where true means lost.",
        err=True,
    )


@click.command()
@click.argument("tile")
@config_option
@start_option
@end_option
@json_option
def estimate(tile: str, config_path: Path, start: dt.date | None, end: dt.date | None, as_json: bool) -> None:
    """Give the area lost with its interval, and the map's accuracy, from the marks of the newest sample."""
    config = load_config(config_path)
    with read_state(config.state_dir) as state:
        view = stored_view(state, config.tile(tile))
        if not (own := find_sample(view, start, end)):
            dates = " of those dates" * bool(start or end)
            raise ConfigError(
                f"{tile} has no sample{dates}: draw one with `tilewatch sample {view.tile.quoted}`"
            )
    found = estimated(own, Samples(config.state_dir, view.tile.name).marks())
    if found["hectares"] is None:
        raise ConfigError(
            f"only {found['judged']} of {found['points']} points are judged: judge more, in their order"
        )
    if as_json:
        say_json(found)
    else:
        _say_estimate(found)


def _say_estimate(found: Report) -> None:
    say(
        f"Lost from {found['start']} to {found['end']}: {found['hectares']:,.2f} ha,"
        f" with a 95% interval of {found['low']:,.2f} to {found['high']:,.2f} ha.",
        f"The usual margin, of 1.96 standard errors, is {found['margin']:,.2f} ha.",
        f"The map had {found['mapped_hectares']:,.2f} ha on {found['drawn']}, when the sample was drawn.",
    )
    for kind, words in (("users", "User's"), ("producers", "Producer's"), ("overall", "Overall")):
        if found[f"{kind}_accuracy"] is not None:
            say(f"{words} accuracy: {found[f'{kind}_accuracy']:.1%} ± {found[f'{kind}_margin']:.1%}")
    say(f"{found['judged']} of {found['points']} points are judged, and {found['unclear']} could not be.", "")
    say_table(["Stratum", "Hectares", "Lost", "Not lost"], (list(each.values()) for each in found["strata"]))
