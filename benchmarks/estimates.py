"""How often the intervals of an area hold the truth, for made-up maps and for the daemon's map of Romania."""

import tempfile
from pathlib import Path

import numpy as np

from kit import cubes, labelled, real
from kit.measuring import quiet, real_data
from tilewatch import estimate_area
from tilewatch.blocks import whole
from tilewatch.change.estimation import strata_of
from tilewatch.pixels import Pixels

SAMPLES = 5000
POINTS = np.array([50, 50, 100])  # as `tilewatch sample` shares them out


def coverage(name, lost, hectares, points=POINTS):
    """`lost` is each stratum's true share of loss."""
    truth = np.dot(lost, hectares)
    drawn = np.random.default_rng(0).binomial(points, lost, (SAMPLES, len(points)))
    found = [estimate_area(np.column_stack([each, points - each]), hectares) for each in drawn]
    area, margin, low, high = (
        np.array([getattr(each, key)[0] for each in found]) for key in ("hectares", "margin", "low", "high")
    )
    print(
        f"| {name} | {truth:,.1f} | {area.mean():,.1f} | {np.mean((low <= truth) & (truth <= high)):.1%}",
        f"| {np.mean(np.abs(area - truth) <= margin):.1%} |",
    )


def romania(folder, data):
    project = real.watch(folder, data, "romania", real.only("breaks"))
    years = sorted((project.state / "products/t/losses").iterdir())
    mapped = np.any([np.isfinite(project.raster(f"losses/{each.name}")["day"]) for each in years], axis=0)
    truth = np.any([mask for _, mask in labelled.romanian_clearings(cubes.romania(data, qa=True))], axis=0)
    strata = strata_of(Pixels.where(mapped.__getitem__, mapped.shape), Pixels.every(mapped.shape))
    lost = [truth[each[whole(mapped.shape)]].mean() for each in strata]
    coverage("Romania", lost, [len(each) / 100 for each in strata])
    print(f"Romania: {mapped.sum() / 100} ha mapped; truly lost, by stratum: {np.round(lost, 3)}")


def main():
    quiet()
    print("| Map | True hectares | Mean estimate | Within the interval | Within the margin |")
    points = np.array([75, 75, 165, 325])
    coverage("The paper's deforestation", [66, 0, 1, 2] / points, [18_000, 13_500, 288_000, 580_500], points)
    for missed in (0, 0.0005, 0.002, 0.02):
        coverage(f"1% mapped, {missed:.2%} of the rest missed", [0.9, 0.15, missed], [100, 150, 9750])
    with tempfile.TemporaryDirectory() as folder:
        romania(Path(folder), real_data())


if __name__ == "__main__":
    main()
