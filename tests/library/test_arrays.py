"""The quick ways of working on arrays, against the plain ones."""

import numpy as np
import pytest

from tilewatch.arrays import sorted_along_first


@pytest.mark.parametrize("images", range(26))
def test_the_sorting_network_agrees_with_numpy(images):
    rng = np.random.default_rng(images)
    cube = np.where(rng.random((images, 50, 50)) < 0.3, np.nan, rng.integers(0, 9, (images, 50, 50)))
    np.testing.assert_array_equal(sorted_along_first(cube), np.sort(cube, axis=0))
