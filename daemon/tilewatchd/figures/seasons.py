"""A place's last year of greenness, over the same months of its earlier years."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from tilewatch.arrays import DAYS_PER_YEAR
from tilewatch.phenology.zonal import Course
from tilewatchd.figures.panels import key_above
from tilewatchd.figures.style import AMBER, BLUE, FAINT, GREEN, INK, RED, new_figure

_EARLIER_YEARS = 10
_AHEAD = 60  # days of the earlier years beyond the last look, which show what is usually still to come


def draw_seasons(course: Course, axes: Any) -> None:
    """Matplotlib counts days from 1970 too."""
    axes.xaxis.update_units(np.datetime64(0, "D"))
    last = course.days[np.isfinite(course.curve)].max(initial=course.days[0])
    first = last - DAYS_PER_YEAR
    for back in range(_EARLIER_YEARS + 1):
        days = course.days + back * DAYS_PER_YEAR
        shown = (days >= first) & (days <= last + _AHEAD)
        if np.isfinite(course.curve[shown]).any():
            axes.plot(days[shown], course.curve[shown], **_style(back))
    marks = (
        ("start", course.starts, "^", GREEN),
        ("peak", course.peaks, "o", INK),
        ("end", course.ends, "v", AMBER),
        ("cut", course.cuts, "x", RED),
    )
    for name, days, marker, colour in marks:
        if len(days := days[(days >= first) & (days <= last)]):
            axes.plot(
                days, np.interp(days, course.days, course.curve), marker, color=colour, label=name, zorder=4
            )
    axes.set(xlim=(first, last + _AHEAD), ylabel=course.variable.label)
    key_above(axes, 4)


def _style(back: int) -> dict[str, Any]:
    if not back:
        return {"color": INK, "lw": 1.8, "zorder": 3, "label": "last 12 months"}
    if back == 1:
        return {"color": BLUE, "lw": 1.1, "label": "the year before"}
    return {"color": FAINT, "lw": 0.7, "zorder": 1, "label": "earlier" if back == 2 else None}


def figure_of_seasons(course: Course, title: str = "") -> Figure:
    figure = new_figure(8, 3)
    if title:
        figure.suptitle(title, weight="bold")
    draw_seasons(course, figure.subplots())
    return figure
