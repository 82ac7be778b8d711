"""An HDF file that keeps its data in another is refused."""

import h5py
import numpy as np
import pytest
from pyhdf.SD import SD, SDC

from tilewatch import GranuleError, read_granule


def link(file, other):
    file["red"] = h5py.ExternalLink(other, "data")


def raw_file(file, other):
    file.create_group("deep").create_dataset("red", (4,), "u1", external=[(other, 0, 4)])


def virtual(file, other):
    layout = h5py.VirtualLayout((4,), "u1")
    layout[:] = h5py.VirtualSource(other, "data", (4,))
    file.create_virtual_dataset("red", layout)


@pytest.mark.parametrize("point", [link, raw_file, virtual])
def test_hdf5(tmp_path, point):
    with h5py.File(tmp_path / "other.h5", "w") as other:
        other["data"] = np.zeros(4, "u1")
    with h5py.File(path := tmp_path / "VNP13A2.A2025001.h18v09.002.2025020000000.h5", "w") as file:
        point(file, str(tmp_path / "other.h5"))
    with pytest.raises(GranuleError, match="links to data in another file"):
        read_granule(path)


def test_hdf4(tmp_path):
    file = SD(str(path := tmp_path / "MOD09GA.A2021222.h17v04.061.2021224031822.hdf"), SDC.WRITE | SDC.CREATE)
    layer = file.create("sur_refl_b01_1", SDC.INT16, (2, 2))
    layer.setexternalfile(str(tmp_path / "other"))
    layer[:] = np.ones((2, 2), "int16")
    layer.endaccess()
    file.end()
    with pytest.raises(GranuleError, match="links to data in another file"):
        read_granule(path)
