"""The figures that the trend and shift stages have published for a tile as a whole."""

from tilewatchd.planning.stage import View
from tilewatchd.queries import Report
from tilewatchd.stages.change import class_areas, shifts, trends
from tilewatchd.store.keys import Key


def published_changes(view: View) -> Report:
    """The shares of rising, falling and steady pixels, the area in each class, and each class's changes."""
    years = [each.value for _, each in sorted(view.results(class_areas.YEARLY.name).items())]
    return {
        "trends": {str(key): each.value for key, each in view.results(trends.MAPS.name).items()},
        "areas": class_areas.rows(years, view.frame),
        "classes": view.value(shifts.CLASS_DATES.name, Key(shifts.VARIABLE.name)) or [],
    }
