"""For each year's images, their valid share and their group.

A year is judged within a window of years that ends with it. So, the first few years apart, a new image
changes no verdict of the distant past, nor anything that was made from one.
"""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from tilewatch.screening.verdicts import Coverage, Groups, is_yearly, land_pixels, window_of
from tilewatchd.planning.stage import Stage, Task, View
from tilewatchd.planning.tracing import derived
from tilewatchd.stages.screening import GROUPS, PIXELS, VARIOGRAMS
from tilewatchd.store.keys import Key
from tilewatchd.store.results import Result


@dataclass(frozen=True)
class GroupedYear:
    """One year's images of the products that share a reference. `window` names those it is judged in."""

    key: Key
    family: str
    band: str
    groups: Groups
    valid: Mapping[Key, float]
    land: int
    reference: list[Key]
    window: list[Key]
    yearly: bool


def grouped_years(view: View, year: int) -> dict[Key, GroupedYear]:
    return {key: _as_grouped(key, result.value) for key, result in view.needs(STAGE.name, year).items()}


def _as_grouped(key: Key, value: Any) -> GroupedYear:
    typed = {name: list(map(Key, value[name])) for name in ("reference", "window")}
    valid = {Key(image): share for image, share in value["valid"].items()}
    return GroupedYear(key, **value | typed | {"groups": Groups(**value["groups"]), "valid": valid})


def assign_groups(
    out: Path,
    key: Key,
    window: Mapping[Key, Mapping[Key, Result]],
    groups: Groups,
    adaptive: bool,
    dense: bool,
    rejected: list[str],
) -> dict[str, Any]:
    everyone = [each.value for results in window.values() for each in results.values()]
    land = max(land_pixels([Coverage(each["seen"], each["water"], each["valid"]) for each in everyone]), 1)
    if adaptive:
        groups = groups.adapted([each["valid"] / land for each in everyone], dense)
    valid = {image: round(each.value["valid"] / land, 4) for image, each in window[key].items()}
    measured = (image for image, each in window[key].items() if "fit" in each.value and image not in rejected)
    return {
        "family": key.subject,
        "band": everyone[0]["band"],
        "groups": asdict(groups),
        "valid": valid,
        "land": land,
        "reference": [image for image in measured if valid[image] > groups.a],
        "window": list(window),
        "yearly": is_yearly(len(everyone), len(window)),
    }


@derived
def _families(view: View, year: int) -> dict[str, dict[Key, Result]]:
    """The variograms of a year's images, by the family of products and the band that they share."""
    families: dict[str, dict[Key, Result]] = defaultdict(dict)
    variograms = view.results(VARIOGRAMS, year)
    for each in view.observations(year):
        if result := variograms.get(each.key):
            families[f"{view.tile.products[each.product].family} {result.value['band']}"][each.key] = result
    return dict(families)


def _window(view: View, year: int, family: str) -> dict[Key, dict[Key, Result]]:
    years = window_of(year, view.years(), lambda each: len(_families(view, each).get(family, ())))
    return {Key.of(each, family): _families(view, each)[family] for each in years}


def _plan(view: View, year: int) -> Iterator[Task]:
    settings = view.tile.settings.screening
    tested = view.results(PIXELS, year)

    def is_unfit(image: Key) -> bool:
        """To be a reference, however clear QA finds it."""
        if image in tested and tested[image].value["dropped"]:
            return True
        return bool(settings.reject) and settings.overruled(image.date, image.subject) is False

    for family, images in _families(view, year).items():
        inputs = {
            "key": Key.of(year, family),
            "window": _window(view, year, family),
            "groups": Groups(settings.group_a, settings.group_b, settings.min_reference),
            "adaptive": settings.adaptive,
            "dense": settings.method == "anomaly",
            "rejected": [each for each in images if is_unfit(each)],
        }
        yield Task(Key.of(year, family), assign_groups, inputs, inline=True)


STAGE = Stage(GROUPS, 2, _plan, [VARIOGRAMS, PIXELS], yearly=True)
