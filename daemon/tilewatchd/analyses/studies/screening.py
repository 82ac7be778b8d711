"""The representative variogram and each image against it, after the paper's table 1 and figures 4 to 6."""

import math
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from tilewatch.screening import paper
from tilewatch.screening.bands import compared_bands
from tilewatch.screening.variogram import MODELS, VariogramFit
from tilewatch.screening.verdicts import Verdict
from tilewatchd.analyses.studies import Asked
from tilewatchd.analyses.studies.study import Menu, Panel, Study, Table
from tilewatchd.figures.panels import key_above
from tilewatchd.figures.style import BLUE, INK, VERDICTS
from tilewatchd.planning.stage import View, require
from tilewatchd.queries import Report
from tilewatchd.queries.images import list_images, verdicts_of
from tilewatchd.stages.screening import ANOMALIES, VARIOGRAMS
from tilewatchd.stages.screening.groups import grouped_years
from tilewatchd.stages.screening.variograms import fit_in_band, longest_lag
from tilewatchd.store.keys import Key
from tilewatchd.store.observations import Observation

_GROUPS = "A", "B", "discarded"
# Images that are measured in a band that the tile is not screened by: for its limits, and through time.
_REFERENCES, _OTHERS = 24, 120
_QUICK_PIXELS, _FEWEST = 1_000_000, 7  # a larger tile has fewer measured, but as many as the paper's group A
_MOST_CURVES = 150  # more would hide each other
_Fits = Mapping[Key, VariogramFit]
_Limits = Mapping[str, tuple[float, float]]


@dataclass(frozen=True)
class _Images:
    """Those that share a reference, by their keys. `band` is the one that they were screened by."""

    view: View
    band: str
    groups: Mapping[Key, str]
    verdicts: Mapping[Key, Report]
    observations: Mapping[Key, Observation]

    @classmethod
    def of(cls, view: View, product: str) -> "_Images":
        every = [each for year in view.years() for each in grouped_years(view, year).values()]
        own = [each for each in every if any(key.subject == product for key in each.valid)]
        require(own, f"no image of {product} has been screened")
        verdicts = verdicts_of(view.state, view.tile.name)
        groups = {
            key: _GROUPS[(valid <= each.groups.a) + (valid < each.groups.b)]
            for each in every
            if each.family == own[-1].family
            for key, valid in each.valid.items()
            if key in verdicts
        }
        observations = {each.key: each for year in view.years() for each in view.observations(year)}
        return cls(view, own[-1].band, dict(sorted(groups.items())), verdicts, observations)

    @property
    def reference(self) -> list[Key]:
        return [key for key in self.groups if self.verdicts[key]["in_reference"]]

    @property
    def judged(self) -> list[Key]:
        return [key for key, group in self.groups.items() if group != _GROUPS[-1]]

    def fits(self, keys: Sequence[Key], band: str, most: int) -> _Fits:
        """Of them all if they are stored, or else of at most so many, spread through the record."""
        if band == self.band:
            stored = self.view.results(VARIOGRAMS)
            every = {key: stored[key].value.get("fit") for key in keys if key in stored}
            return {key: VariogramFit(**each) for key, each in every.items() if each}
        most = max(int(most * min(_QUICK_PIXELS / math.prod(self.view.frame.grid.shape), 1)), _FEWEST)
        having = [
            e for e in keys if e in self.observations and band in compared_bands(self.observations[e].layers)
        ]
        chosen = [
            having[index] for index in np.linspace(0, len(having) - 1, min(most, len(having)), dtype=int)
        ]
        return {key: fit for key in chosen if (fit := fit_in_band(self.view, self.observations[key], band))}


def study(view: View, asked: Asked) -> Study:
    settings = view.tile.settings.screening
    products = list(dict.fromkeys(key.subject for key in verdicts_of(view.state, view.tile.name)))
    require(products, "no image has been screened")
    product = Menu.of("product", asked.product, products, products[0])
    images = _Images.of(view, product.chosen)
    layers = {
        name for key, each in images.observations.items() if key in images.groups for name in each.layers
    }
    band = Menu.of(
        "band", asked.band, list(dict.fromkeys([*compared_bands(layers), images.band])), images.band
    )
    menus = {"product": product, "band": band}
    tables = {"counts": _counts(images)}
    every = {name: images.fits(images.reference, name, _REFERENCES) for name in band.options}
    references = {name: list(each.values()) for name, each in every.items() if len(each) > 1}
    if band.chosen not in references:
        lack = f"There is no representative variogram in {band.chosen}: it needs two reference images."
        return Study([lack], tables, [], menus)

    deviations = (
        settings.deviations if settings.method == "paper" and settings.deviations else paper.DEVIATIONS
    )
    limits = paper.limits_of(references[band.chosen], deviations)
    fits = images.fits(images.judged, band.chosen, _OTHERS)
    tables = {"representative": _representative(references, deviations), **tables}
    tables["images"] = _listed(images, fits, limits, band.chosen)
    panels = [
        Panel(
            f"Variograms in {band.chosen}",
            partial(_draw_curves, images, fits, references[band.chosen], limits),
        ),
        *(
            Panel(
                f"{name.capitalize()} in {band.chosen}", partial(_draw_parameter, images, fits, limits, name)
            )
            for name in paper.PARAMETERS
        ),
    ]
    outside = sum(bool(paper.outside(each, limits)) for each in fits.values())
    notes = [
        f"In {band.chosen}, {outside:,} of the {len(fits):,} images measured lie outside a limit. The limits"
        f" are {deviations:g} standard deviations from the reference images' mean. Reflectance is in percent,"
        " and the range in metres."
    ]
    if settings.method == "anomaly":
        found = view.results(ANOMALIES)
        scores = {
            key: found[key].value["level"] for key in images.groups if key in found and found[key].value
        }
        panels.append(Panel(f"The anomaly's score in {images.band}", partial(_draw_scores, images, scores)))
        notes.append("This tile's verdicts come from each image's anomaly, and not from those limits.")
    return Study(notes, tables, panels, menus)


def _representative(references: Mapping[str, Sequence[VariogramFit]], deviations: float) -> Table:
    def rows() -> Iterator[Report]:
        for band, fits in references.items():
            for name, (low, high) in paper.limits_of(fits, deviations).items():
                values = np.array([getattr(each, name) for each in fits])
                figures = {"mean": values.mean(), "sd": values.std(), "low": low, "high": high}
                yield {"band": band, "parameter": name, "images": len(fits)} | figures

    headings = {"band": "Band", "parameter": "Parameter", "mean": "Mean", "sd": "SD"}
    headings |= {"low": "Lower limit", "high": "Upper limit", "images": "Images"}
    return Table("The representative variogram", headings, list(rows()))


def _counts(images: _Images) -> Table:
    counts = Counter((group, images.verdicts[key]["verdict"]) for key, group in images.groups.items())
    listed = list_images(images.view.state, images.view.tile)
    used = Counter(images.groups.get(Key.of(e["date"], e["product"])) for e in listed if e["used_fraction"])
    rows = [
        {"group": group, "images": sum(counts[group, each] for each in Verdict), "used": used[group]}
        | {str(each): counts[group, each] for each in Verdict}
        for group in _GROUPS
    ]
    verdicts = {str(each): each.replace("_", " ").capitalize() for each in Verdict}
    headings = {"group": "Group", "images": "Images", **verdicts, "used": "Used, whole or in part"}
    return Table("Images by group and verdict", headings, rows)


def _listed(images: _Images, fits: _Fits, limits: _Limits, band: str) -> Table:
    rows = [
        {"date": str(key.date), "product": key.subject, "group": images.groups[key], **vars(fit)}
        | {"outside": ", ".join(map(" ".join, paper.outside(fit, limits).items()))}
        | {name: images.verdicts[key][name] for name in ("verdict", "reason")}
        for key, fit in fits.items()
    ]
    keys = "date", "product", "group", *paper.PARAMETERS, "outside", "verdict", "reason"
    return Table(f"Each image in {band}", {key: key.capitalize() for key in keys}, rows, long=True)


def _draw_curves(
    images: _Images, fits: _Fits, reference: Sequence[VariogramFit], limits: _Limits, axes: Any
) -> None:
    lags = np.linspace(0, longest_lag(images.view), 100)
    model = MODELS[images.view.tile.settings.screening.model]

    def curve(nugget: float, sill: float, reach: float) -> Any:
        return nugget + sill * model(lags / max(reach, 1e-9))

    for key in list(fits)[:: math.ceil(len(fits) / _MOST_CURVES) or 1]:
        colour = VERDICTS[images.verdicts[key]["verdict"]]
        axes.plot(lags / 1000, curve(*vars(fits[key]).values()), color=colour, lw=0.5, alpha=0.5)
    mean = np.mean([list(vars(each).values()) for each in reference], axis=0)
    low, high = (curve(limits["nugget"][end], limits["sill"][end], mean[2]) for end in (0, 1))
    axes.fill_between(lags / 1000, low, high, color=BLUE, alpha=0.15, lw=0, label="limits")
    axes.plot(lags / 1000, curve(*mean), color=INK, lw=2, label="representative")
    axes.set(xlabel="Distance (km)", ylabel="Semivariance", ylim=(0, 1.5 * high.max() or 1))
    key_above(axes)


def _dots(axes: Any, images: _Images, values: Mapping[Key, float]) -> None:
    for verdict, colour in VERDICTS.items():
        if own := [key for key in values if images.verdicts[key]["verdict"] == verdict]:
            axes.scatter([key.date for key in own], [values[key] for key in own], 9, colour, label=verdict)
    # Cloud puts an image orders of magnitude out, and a nugget may be zero.
    positive = [each for each in values.values() if each > 0] or [1]
    axes.set_yscale(
        "symlog", linthresh=10 ** math.floor(math.log10(np.percentile(positive, 5))), linscale=0.3
    )
    axes.yaxis.set_major_formatter("{x:g}")
    key_above(axes, 4)


def _draw_parameter(images: _Images, fits: _Fits, limits: _Limits, name: str, axes: Any) -> None:
    axes.axhspan(*limits[name], color=BLUE, alpha=0.15, lw=0, label="limits")
    _dots(axes, images, {key: getattr(each, name) for key, each in fits.items()})


def _draw_scores(images: _Images, scores: Mapping[Key, float], axes: Any) -> None:
    limits = [images.verdicts[key].get("limit", np.nan) for key in scores]
    axes.step([key.date for key in scores], limits, where="post", color=INK, lw=1, ls="--", label="limit")
    _dots(axes, images, scores)
