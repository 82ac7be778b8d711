"""How an image departs from what other dates foretold, carried into its gaps by pixels near and alike.

A regression on the season's images explains part of the departure, and the rest is kriged.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from tilewatch.arrays import Floats, mean_of_valid
from tilewatch.blocks import Arrays, Blocks, Layers, Window, cells, whole, with_halo, within
from tilewatch.gapfill.cases import Gaps
from tilewatch.gapfill.constants import AUTO
from tilewatch.gapfill.kriging import Process
from tilewatch.gapfill.pyramid import spread


class _Scene(NamedTuple):
    """A window of the image: its `departure`, the `size` expected of that, and what may explain it."""

    departure: Floats
    size: Floats
    layers: list[Floats]


@dataclass(frozen=True)
class _Scenery:
    """Makes scenes. `anomalies` has the mean one of each image of the season that saw anything, by its index.

    Values are taken less `level`, or single precision would lose a temperature's detail.
    """

    gaps: Gaps
    told: Layers
    level: float
    anomalies: dict[int, float]
    usual_variance: float
    covariate_scales: Floats

    def scene(self, window: Window) -> _Scene:
        told = self.told.read("told", window)
        expected = spread((told - self.level).astype(np.float32), AUTO.spread_cell, 0)
        others = (self.gaps.stack.read("value", [*self.anomalies], window) - self.level).astype(np.float32)
        for image, anomaly in zip(others, self.anomalies.values(), strict=True):
            # Its gaps take the expected pattern, and its own smooth anomaly.
            image[:] = expected + spread(image - expected, AUTO.spread_cell, anomaly)
        covariates = self.gaps.covariates_in(window) * self.covariate_scales[:, None, None]
        # Pixels that have been hard to foretell depart further today too, though by less than in proportion.
        size = np.sqrt(np.sqrt(self.told.read("own", window) / self.usual_variance))
        return _Scene(
            (self.gaps.image(window) - told).astype(np.float32),
            np.nan_to_num(size, nan=1).clip(0.5, 3),
            [*others, expected, *_shifts(expected), *covariates],
        )


def _shifts(image: Floats) -> list[Floats]:
    """What a shift or a blur of the image would add: each overpass sees the ground a little differently."""
    padded = np.pad(image, 1, "edge")
    north = padded[:-2, 1:-1]
    south = padded[2:, 1:-1]
    west = padded[1:-1, :-2]
    east = padded[1:-1, 2:]
    return [south - north, east - west, south + north - 2 * image, east + west - 2 * image]


class _Regression(NamedTuple):
    """The columns of `mixing` make the features, and last the regression, of the layers less `centre`."""

    centre: Floats
    mixing: Floats
    intercept: float

    @classmethod
    def learn(cls, scenes: Sequence[_Scene]) -> "_Regression":
        """It is fitted mostly to the steps between adjacent pixels, which a smooth anomaly cannot mislead."""
        values, steps = np.concatenate(
            [_pairs(each, AUTO.regressed // len(scenes)) for each in scenes], axis=2
        )
        means = values.mean(axis=1)
        values -= means[:, None]
        x = values[:-1]
        y = values[-1]
        dx = steps[:-1]
        dy = steps[-1]
        of_values = x @ values.T
        of_steps = dx @ steps.T

        def fitted(level_weight: float) -> Floats:
            products = of_steps + level_weight * of_values
            ridge = (100 / len(y) + 0.002) * np.trace(products) / len(x) + 1e-20
            return np.linalg.solve(products[:, :-1] + ridge * np.eye(len(x)), products[:, -1])

        # The rougher what is left, the less a smooth anomaly can mislead. White noise has a roughness of 1.
        slopes = fitted(AUTO.level_weight)
        roughness = np.sum((dy - slopes @ dx) ** 2) / (2 * np.sum((y - slopes @ x) ** 2) + 1e-20)
        slopes = fitted(AUTO.level_weight / 2 + AUTO.rough_weight * min(roughness, 1) ** 5)
        mixing = np.column_stack([_feature_axes(x), slopes])
        return cls(means[:-1].astype(np.float32), mixing.astype(np.float32), float(means[-1]))

    def apply(self, scene: _Scene) -> tuple[Floats, Floats, Floats]:
        """The features as (row, column, feature), what the regression explains, and the scaled rest."""
        mixed = np.empty((*scene.departure.shape, self.mixing.shape[1]), np.float32)
        layers = np.stack(scene.layers)
        layers -= self.centre[:, None, None]
        for cell in cells(scene.departure.shape, Pattern.CELL):
            own = layers[:, *cell].reshape(len(layers), -1)
            mixed[cell] = (own.T @ self.mixing).reshape(mixed[cell].shape)
        linear = mixed[..., -1] + np.float32(self.intercept)
        return mixed[..., :-1], linear, (scene.departure - linear) / scene.size


def _pairs(scene: _Scene, most: int) -> Floats:
    """At some observed pixels, the layers and last the departure; and their steps to the pixel beside."""
    valid = np.isfinite(scene.departure).ravel()
    here = np.flatnonzero(valid)
    here = here[:: len(here) // most + 1]
    beside = np.minimum(
        here + np.where(np.arange(len(here)) % 2, 1, scene.departure.shape[1]), valid.size - 1
    )
    beside = np.where(valid[beside], beside, here)
    every = [each.ravel() for each in (*scene.layers, scene.departure)]
    values = np.array([each[here] for each in every], float)
    return np.stack([values, values - [each[beside] for each in every]])


def _feature_axes(x: Floats) -> Floats:
    """The main components of (layer, pixel), half whitened: the lesser count, but noise is not blown up."""
    scale = 1 / np.maximum(x.std(axis=1), 1e-9)
    power, axes = np.linalg.eigh((x * scale[:, None]) @ (x.T * scale) / x.shape[1])
    axes = axes * scale[:, None] * (np.maximum(power, 0) + 0.02 * power[-1] + 1e-12) ** -0.25
    axes = axes[:, -AUTO.most_features :]
    return np.asarray(axes / np.sqrt(((x.T @ axes) ** 2).sum(axis=1).mean() + 1e-12))


@dataclass(frozen=True)
class Pattern:
    """Applied to a block, it gives the estimate. `share` is how far it counts, beside what was foretold."""

    scenery: _Scenery
    regression: _Regression
    process: Process
    share: float
    CELL: ClassVar[int] = 32  # pixels: whole cells of `spread`, and enough for a quick product of matrices

    @classmethod
    def learn(cls, gaps: Gaps, told: Layers, share: float) -> "Pattern | None":
        """None if no observed pixel of the sample was foretold."""
        pixels = gaps.inside.sample()
        season = gaps.case(None, gaps.around.season)
        values, variance = (Blocks(told.shape).sample(told.reader(name), pixels) for name in ("told", "own"))
        anomalies = season.cube[:, 0] - values
        if not (seen := np.isfinite(anomalies[season.target])).any():
            return None
        means = dict(zip(gaps.around.season, mean_of_valid(anomalies.T).tolist(), strict=True))
        scenery = _Scenery(
            gaps,
            told,
            float(np.nanmean(values)),
            {
                image: each
                for image, each in means.items()
                if image != gaps.around.target and np.isfinite(each)
            },
            float(variance[seen].mean()),
            np.nanstd(values).astype(np.float32)
            / np.maximum(gaps.covariates_in(None).std(axis=(1, 2)), 1e-9),
        )
        scenes = [scenery.scene(window) for window in _squares(pixels[seen], told.shape)]
        regression = _Regression.learn(scenes)
        explained = [regression.apply(each) for each in scenes]
        process = Process.learn([(rest, features) for features, _, rest in explained], gaps.count)
        return cls(scenery, regression, process, share)

    @property
    def depth(self) -> int:
        return 3 * (len(self.regression.centre) + AUTO.most_features)

    def __call__(self, window: Window) -> Arrays:
        told = self.scenery.told
        gaps = self.scenery.gaps
        values, sd, foretold = (told.read(name, window) for name in ("value", "sd", "told"))
        if not (np.isnan(gaps.image(window)) & np.isfinite(foretold)).any():
            return {"value": values, "sd": sd}
        halo = self.process.halo + 2 * AUTO.spread_cell + 1
        wider = with_halo(window, halo + -halo % self.CELL, told.shape)
        scene = self.scenery.scene(wider)
        own = within(window, wider)
        features, linear, rest = self.regression.apply(scene)
        wanted = np.isnan(rest) & np.isfinite(told.read("told", wider))
        mean, variance = self.process.predict(rest, features, wanted, wider, window)
        size = scene.size[own]
        pattern = foretold + linear[own] + size * mean
        variance = sd**2 + self.share * ((AUTO.doubt * size) ** 2 * variance - sd**2)
        kriged = wanted[own]
        return {
            "value": np.where(kriged, values + self.share * (pattern - values), values),
            "sd": np.where(kriged, np.sqrt(variance), sd),
        }


def _squares(observed: np.ndarray, shape: tuple[int, int]) -> list[Window]:
    """The whole of a small tile. Of a large one, squares around some observed pixels."""
    if shape[0] * shape[1] <= AUTO.squares * AUTO.square_side**2:
        return [whole(shape)]
    chosen = np.random.default_rng(0).choice(observed, min(AUTO.squares, len(observed)), replace=False)
    centres = (divmod(int(each), shape[1]) for each in chosen)
    return [with_halo((slice(r, r + 1), slice(c, c + 1)), AUTO.square_side // 2, shape) for r, c in centres]
