"""A zone's seasons, or the tile's: the last drawn over the earlier ones, and the dates of all."""

from functools import partial

from tilewatchd.analyses.studies import Asked
from tilewatchd.analyses.studies.study import Panel, Study, Table
from tilewatchd.errors import ConfigError
from tilewatchd.figures.seasons import draw_seasons
from tilewatchd.planning.stage import View
from tilewatchd.queries.seasons import ZoneSeasons

_HEADINGS = {
    "year": "Year",
    "start": "Start",
    "peak": "Peak",
    "end": "End",
    "status": "Status",
    "departure": "Days late",
    "amplitude": "Amplitude",
    "cut_dates": "Cuts",
}


def study(view: View, asked: Asked) -> Study:
    if asked.place and not asked.place.zone:
        raise ConfigError("a pixel's seasons are on the map: name a zone, or none for the whole tile")
    found = ZoneSeasons.read(view)
    zone = found.names.index(asked.place.words) if asked.place else found.whole_tile
    rows = [each | {"year": str(each["year"])} for each in found.rows([zone], {}, empty=True)][::-1]
    return Study(
        [f"In {asked.place.words if asked.place else 'the whole tile'}, by {found.index.title}."],
        {"seasons": Table("Seasons", _HEADINGS, rows)},
        [Panel("This season over the earlier ones", partial(draw_seasons, found.course(zone)))],
    )
