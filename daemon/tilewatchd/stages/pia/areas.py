"""The pseudo-invariant areas: their map, outlines and summary."""

import json
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from tilewatch.arrays import Floats
from tilewatch.blocks import Arrays, Blocks, Layers, Window, strips
from tilewatch.errors import GranuleError
from tilewatch.granules.rasters import raster_on
from tilewatch.outputs import PIA, PIA_AREAS, Origin
from tilewatch.patches import MOST_RUNS, Patches
from tilewatch.pia.areas import DEPTH, Criteria, Ranked, Summed, variogram_statistics, variogram_step
from tilewatch.pixels import Pixels
from tilewatchd.planning.stage import Gather, Stage, Task, View
from tilewatchd.stages.checkpoints import Replay
from tilewatchd.stages.looks import LOOKS, UsableImage
from tilewatchd.stages.pia import sums
from tilewatchd.stages.pia.calibration import criteria_of
from tilewatchd.stages.pia.sums import Summing, summed_images, timeline_of
from tilewatchd.store.frame import Frame
from tilewatchd.store.keys import WHOLE
from tilewatchd.store.rasters import new_product, units_of, write_raster
from tilewatchd.store.results import Stored

_MONTHS = 12
_MOST_CLASSES = 256  # a raster with more holds measurements, and no classes


@dataclass(frozen=True)
class Search:
    """For the areas of so many `images`.

    Their variograms are taken of the `recent` ones, with this `model`.
    """

    summing: Summing
    images: int
    criteria: Criteria
    landcover: Stored | None
    recent: Sequence[UsableImage]
    model: str

    @property
    def band(self) -> str:
        """That of the variograms: the paper's."""
        return "red" if "red" in self.summing.bands else self.summing.bands[0]

    def recent_looks(self, window: Window) -> Floats:
        """One that lacks the band has none."""
        nothing = np.full(self.summing.frame.grid.crop(window).shape, np.nan, np.float32)
        images = (each.looks(self.summing.frame.grid, [self.band], window) for each in self.recent)
        return np.array([each.bands.get(self.band, nothing) for each in images])

    def statistics(self, summed: Summed, window: Window) -> Arrays:
        bands = summed.sums(window)
        layers: dict[str, Any] = {}
        for name, each in bands.items():
            layers[f"{name}_mean"] = each.mean.astype(np.float32)
            layers[f"{name}_sd"] = each.deviation.astype(np.float32)
        count = np.minimum.reduce([each.count for each in bands.values()]).astype(np.float32)
        outside = ~self.summing.frame.inside[window]
        flag = np.select([outside, count == 0], [Origin.OUTSIDE_AREA, Origin.NO_CLEAR_LOOK])
        return layers | {"count": count, "flag": flag.astype(np.uint8)}

    def gather(self, ranked: Ranked, layers: Layers, recent: Floats, out: Path) -> dict[str, Any]:
        frame = self.summing.frame
        bands = self.summing.bands
        patches, limits = ranked.areas()
        steady = patches.pixels

        def read(name: str, window: Window) -> np.ndarray:
            return steady[window] if name == "invariant" else layers.read(name, window)

        columns = [name for name in layers.names if name != "flag"]
        write_raster(new_product(out, PIA), frame.grid, read, dict.fromkeys(columns, "1") | units_of(PIA))
        summary: dict[str, Any] = {
            "images": self.images,
            "areas": patches.count,
            "pixels": len(steady),
            "hectares": round(frame.grid.ground.hectares(steady), 2),
            "limits": {name: round(limits[name], 3) for name in bands},
            "bands": {name: _range(layers, f"{name}_mean", steady) for name in bands if steady},
        }
        if self.landcover:
            summary["landcover"] = _by_class(self.landcover.path, steady, frame)
        variograms = variogram_statistics(recent, steady, frame.grid.pixel_metres, self.model)
        features = _features(_largest(patches), layers, columns, frame)
        summary |= {"variograms": {"band": self.band} | variograms, "outlined": len(features)}
        collection = {"type": "FeatureCollection", "summary": summary, "features": features}
        new_product(out, PIA_AREAS).write_text(json.dumps(collection))
        raised = [
            f"{name} to {limits[name]:.3g}%" for name in bands if limits[name] > self.criteria.limits[name]
        ]
        note = f"{patches.count} areas, {summary['hectares']:,} ha"
        return summary | {"note": note + f", with the limits raised: {', '.join(raised)}" * bool(raised)}


def find_areas(blocks: Blocks, search: Search, images: str, replay: Replay) -> Gather:
    """`images` is the digest of them all."""
    summing = search.summing
    summed = Summed(summing.follow(blocks, replay), summing.bands, search.images)
    ranked = search.criteria.rank(blocks, summed, summing.frame.inside)
    layers = blocks.apply(partial(search.statistics, summed), DEPTH)
    return partial(
        search.gather, ranked, layers, blocks.thinned(search.recent_looks, variogram_step(blocks.shape))
    )


def _range(layers: Layers, name: str, steady: Pixels) -> dict[str, float]:
    parts = (layers.read(name, each)[steady[each]] for each in strips(layers.shape))
    lows, highs, totals = np.array([(e.min(), e.max(), e.sum(dtype=float)) for e in parts if e.size]).T
    figures = {"min": lows.min(), "max": highs.max(), "mean": totals.sum() / len(steady)}
    return {name: round(float(each), 5) for name, each in figures.items()}


def _by_class(path: Path, steady: Pixels, frame: Frame) -> dict[str, dict[str, float]]:
    pixels = Counter[float]()
    invariant = Counter[float]()
    for window in strips(steady.shape):
        cover = raster_on(path, frame.grid.crop(window), classes=True)
        for counts, among in ((pixels, frame.inside), (invariant, steady)):
            classes, sizes = np.unique(cover[among[window] & np.isfinite(cover)], return_counts=True)
            counts.update(dict(zip(classes.tolist(), sizes.tolist(), strict=True)))
        if len(pixels) > _MOST_CLASSES:
            break
    if not 0 < len(pixels) <= _MOST_CLASSES:
        raise GranuleError(
            f"{path.name} has {len(pixels)} classes on the tile: give landcover a map of classes there"
        )
    return {
        f"{each:g}": {
            "share_of_areas": round(invariant[each] / max(len(steady), 1), 4),
            "share_of_class": round(invariant[each] / count, 4),
        }
        for each, count in sorted(pixels.items())
    }


def _largest(patches: Patches) -> Patches:
    """As many as a file of outlines can hold, and still be opened."""
    order = np.argsort(-patches.sizes, kind="stable")
    runs = np.bincount(patches.owners, minlength=patches.count)[order]
    fitting = runs <= MOST_RUNS
    return patches.only(np.sort(order[fitting][runs[fitting].cumsum() <= MOST_RUNS]))


def _features(patches: Patches, layers: Layers, names: Sequence[str], frame: Frame) -> list[dict[str, Any]]:
    means = patches.means(lambda window: (layers.read(name, window) for name in names), len(names))
    columns: Mapping[str, Any] = {
        "pixels": patches.sizes,
        "hectares": patches.hectares(frame.grid).round(4),
        **dict(zip(names, means.round(5), strict=True)),
    }
    return [
        {
            "type": "Feature",
            "id": index + 1,
            "geometry": outline,
            "properties": {name: values[index].item() for name, values in columns.items()},
        }
        for index, outline in enumerate(patches.outlines(frame.grid))
    ]


def _recent(view: View) -> list[UsableImage]:
    """The first image of each of the last months that have one: all seasons, at a cost that never grows."""
    months: dict[tuple[int, int], UsableImage] = {}
    for year in reversed(view.years()):
        if len(months) < _MONTHS:
            months |= {(year, e.observation.date.month): e for e in reversed(summed_images(view, year))}
    return [each for _, each in sorted(months.items())[-_MONTHS:]]


def _plan(view: View) -> Iterator[Task]:
    settings = view.tile.settings.pia
    timeline = timeline_of(view)
    landcover = view.users_file(settings.landcover) if settings.landcover else None
    model = view.tile.settings.screening.model
    search = Search(timeline.method, len(timeline), criteria_of(settings), landcover, _recent(view), model)
    hints = {"replay": timeline.replay(len(timeline))}
    yield Task(WHOLE, find_areas, {"search": search, "images": timeline.digest}, hints, in_blocks=True)


STAGE = Stage("pia", 6, _plan, [*LOOKS, sums.STAGE.name])
