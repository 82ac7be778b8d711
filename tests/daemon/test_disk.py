"""Products are rounded far below their noise, and work files take no more room than they need."""

import numpy as np
import pytest

from kit import cubes, real
from tilewatchd.store.stacks import Stack, write_stack

STEP, SHAPE = 2.0**-13, (30, 41)
NOISE = np.random.default_rng(0).uniform(-1, 1, SHAPE)
GAPS = np.where(NOISE > 0.8, np.nan, 0)


@pytest.mark.parametrize(
    ("image", "size"),
    [
        (np.full(SHAPE, 0.3), 0),
        (np.full(SHAPE, np.nan), 0),
        (0.3 + GAPS, 1),
        (np.rint(NOISE * 127) * STEP + GAPS, 1),
        (np.rint(NOISE * 128) * STEP, 2),  # 256 values and more leave no code for a gap
        (np.rint(NOISE / STEP) * STEP + GAPS, 2),
        (np.rint(NOISE * 9000), 4),
        (NOISE + GAPS, 4),
        (np.where(NOISE > 0, np.inf, 0), 4),
    ],
)
def test_a_stack_gives_back_each_image_exactly_from_the_fewest_bytes(tmp_path, image, size):
    image, window, out = image.astype("f4"), (slice(3, 20), slice(7, 9)), np.empty((17, 2), "f4")
    write_stack(tmp_path / "a", SHAPE, [(image, STEP), (-image, STEP)])
    assert (tmp_path / "a").stat().st_size // image.size == 2 * size
    for number, expected in enumerate((image, -image)):
        Stack(tmp_path / "a").read(number, window, out)
        np.testing.assert_array_equal(out, expected[window])


def test_real_composites_keep_their_bands_round_their_index_and_leave_little_work(data, tmp_path):
    settings = "start = 2018-01-01\nend = 2019-12-31\n", real.only("composite", "breaks")
    project, cube = real.watch(tmp_path, data, "romania", *settings), cubes.romania(data)
    made = project.raster("composite/2018-08-21.tif")
    seen = made["count"] == 1
    day = np.datetime64("2017-12-31") + int(np.median(made["day"][seen]))
    seen &= made["day"] == np.median(made["day"][seen])
    assert seen.mean() > 0.5
    for band in ("red", "nir"):
        np.testing.assert_allclose(
            made[band][seen], cube.bands[band][list(cube.dates).index(day)][seen], 2e-7
        )
    ndvi = (made["nir"] - made["red"]) / (made["nir"] + made["red"])
    assert (made["ndvi"][seen] % STEP == 0).all() and np.abs(made["ndvi"] - ndvi)[seen].max() < 0.51 * STEP
    work, observations = (
        sum(path.stat().st_size for path in (project.state / shelf).rglob("*") if path.is_file())
        for shelf in ("work", "observations")
    )
    assert work < 0.15 * observations
