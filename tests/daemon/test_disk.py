"""Products are rounded far below their noise, and work files take no more room than they need."""

import numpy as np
import pytest

from kit import cubes, real
from tilewatchd.errors import Damaged
from tilewatchd.store.layers import LayerFile, write_layers

SHAPE = 300, 141
NOISE = np.random.default_rng(0).uniform(-1, 1, (2, *SHAPE)).astype("f4")
ARRAYS = {
    "cube": np.where(NOISE > 0.8, np.nan, NOISE),
    "mask": NOISE[0] > 0,
    "list": np.array([(1, 2.5), (3, 4)], [("pixel", "i4"), ("day", "f4")]),
    "none": np.empty(0),
}


def test_a_work_file_gives_back_any_window_exactly(tmp_path):
    write_layers(tmp_path / "a", SHAPE, ARRAYS)
    file = LayerFile(tmp_path / "a")
    assert list(file.names) == list(ARRAYS)
    for name, array in ARRAYS.items():
        np.testing.assert_array_equal(file.read(name), array, strict=True)
    for window in (np.s_[3:20, 7:9], np.s_[127:257, 100:141], np.s_[299:300, 140:141]):
        np.testing.assert_array_equal(file.read("cube", window), ARRAYS["cube"][:, *window])


def test_no_damage_to_a_work_file_gives_a_wrong_value(tmp_path):
    write_layers(tmp_path / "a", SHAPE, {"cube": ARRAYS["cube"]})
    whole = (tmp_path / "a").read_bytes()
    places = [*range(0, len(whole), 9973), *range(len(whole) - 200, len(whole))]
    flipped = [whole[:at] + bytes([whole[at] ^ 1]) + whole[at + 1 :] for at in places]
    zeroed = whole[:1000] + bytes(65536) + whole[66536:]
    for content in (b"", whole[:-1], bytes(len(whole)), zeroed, *flipped):
        (tmp_path / "a").write_bytes(content)
        with pytest.raises(Damaged):
            LayerFile(tmp_path / "a").read("cube")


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
    step = 2.0**-13
    assert (made["ndvi"][seen] % step == 0).all() and np.abs(made["ndvi"] - ndvi)[seen].max() < 0.51 * step
    work, observations = (
        sum(path.stat().st_size for path in (project.state / shelf).rglob("*") if path.is_file())
        for shelf in ("work", "observations")
    )
    assert work < 0.15 * observations
