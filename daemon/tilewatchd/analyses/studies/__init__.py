"""The results of the papers that tilewatch follows, for any tile. A page and a command show each alike."""

import datetime as dt
from dataclasses import dataclass, replace
from importlib import import_module
from typing import NamedTuple

from tilewatchd.analyses.studies.study import Study
from tilewatchd.errors import StateError
from tilewatchd.planning.stage import Blocked, Off, View
from tilewatchd.queries.places import Place
from tilewatchd.store.tiles import TileRecord


@dataclass(frozen=True)
class Asked:
    """What a reader may choose. A study heeds those that it has use for, and picks its own for None."""

    place: Place | None = None
    product: str | None = None
    band: str | None = None
    date: dt.date | None = None
    unscreened: bool = False


class Kind(NamedTuple):
    """`placed` says what a place may be, if it takes one."""

    title: str
    paper: str
    meaning: str
    placed: str = ""


KINDS = {
    "screening": Kind(
        "Screening",
        "Pesquer, Domingo-Marimon and Pons (2019)",
        "A variogram says how much pixels differ at each distance, and the clearest images share one that"
        " stands for the landscape. An image whose own variogram strays from it probably holds cloud,"
        " shadow or snow that QA missed.",
    ),
    "pia": Kind(
        "Invariant areas",
        "Pesquer, González, Domingo, Cristóbal and Pons",
        "Pseudo-invariant areas are ground whose reflectance hardly changes through the seasons and the"
        " years. A change measured on them is therefore the sensor's or the air's, so they serve to compare"
        " sensors and to find drift.",
    ),
    "rpv": Kind(
        "RPV series",
        "Liu (2017)",
        "The RPV model says how the ground's brightness varies with the angles of sun and view: rho is its"
        " level, k is under 1 if it is brighter at a slant, and theta is under 0 if it throws light back"
        " toward the sun. Since k and theta follow the shape of the canopy, they can show change that an"
        " index misses.",
        "A zone, or latitude and longitude",
    ),
    "changes": Kind(
        "Change points",
        "Pérez-Goya (2019)",
        "The land is sorted into four classes of NDVI, and seven methods look for the dates at which the"
        " classes' shares changed. They often disagree, so a date counts as a shift only if most of them find"
        " it and the change has lasted.",
        "A zone",
    ),
    "seasons": Kind(
        "Seasons",
        "Liu (2017), with the definitions of NASA's MCD12Q2",
        "A season starts when greenness is halfway up its rise, and ends when it is halfway down its fall."
        " Set against earlier years, it shows whether a field is early or late, and how well it stands.",
        "A zone",
    ),
    "composites": Kind(
        "Composite methods",
        "Park, Asanuma, Yasuda and Suzaki",
        "A composite makes one image of a period's several, and each method has its own way to choose among"
        " them. Side by side they show which leaves the least haze, which is blue, and the least shadow,"
        " which is dark in the near infrared.",
        "A zone, or latitude and longitude",
    ),
}


def make_study(name: str, view: View, asked: Asked) -> Study:
    """Its module is loaded only now, since it loads matplotlib."""
    notes = TileRecord(view.state, view.tile.name).json("stages") or {}
    off = {stage: each["reason"] for stage, each in notes.items() if each["state"] == "off"}
    lacking = f"{view.tile.name} has no results for this"
    try:
        study: Study = import_module(f"{__name__}.{name}").study(replace(view, off=off), asked)
    except Off as reason:
        raise StateError(f"{lacking}: {reason}") from None
    except Blocked:
        raise StateError(f"{lacking} yet: start `tilewatch run`, or see `tilewatch status`") from None
    return study
