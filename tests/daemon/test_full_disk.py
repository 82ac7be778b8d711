"""Writes that the system refuses, which GDAL does not report."""

from functools import partial

import numpy as np
import pytest

from kit.granules import drop, holding, write_tiff
from kit.jobs import whole_image, write_with_too_little_room
from tilewatch import read_granule
from tilewatch.blocks import InMemory
from tilewatchd.runtime.workers import Workers
from tilewatchd.store.piece_files import write_piece
from tilewatchd.store.rasters import check_written, write_raster


@pytest.mark.parametrize("write", [write_piece, write_raster])
def test_a_raster_that_is_cut_short_is_a_failure(tmp_path, write):
    image = read_granule(*drop(tmp_path, holding(0)))
    arguments = image.grid, InMemory(image.bands).read, dict.fromkeys(image.bands, "1")
    if write is write_piece:
        arguments = image.grid, image.grid.whole, partial(whole_image, image)
    with Workers(1, 60) as workers, pytest.raises(OSError, match="File too large"):
        workers.submit(write_with_too_little_room, write, tmp_path / "out.tif", *arguments).result()


def test_a_commands_output_is_read_back(tmp_path):
    path = write_tiff(tmp_path / "out.tif", np.random.default_rng(0).random((3, 99, 99)), compress="deflate")
    check_written(path)
    path.write_bytes(path.read_bytes()[:-100])
    with pytest.raises(OSError, match="cut short"):
        check_written(path)
