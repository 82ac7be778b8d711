"""Archives, stores, stacks of several sensors, and the dates in the names of common products."""

import datetime as dt
import gzip
import io
import json
import shutil
import subprocess
import sys
import tarfile
import zipfile
from pathlib import PurePath

import numpy as np
import pytest
import xarray as xr
from pyhdf.SD import SD

from kit.granules import drop, holding, write_tiff
from tilewatch import read_granule
from tilewatch.errors import GranuleError
from tilewatch.granules import archives
from tilewatch.granules.dates import date_in_path, time_in_text
from tilewatch.granules.product import Band, Product
from tilewatch.granules.reading import open_granule


def opened(path, layer="ndvi"):
    return open_granule([path], Product("own", {"ndvi": Band((layer,))}, files="*"), dt.date(2021, 8, 5))


def series(path, layer="ndvi"):
    with opened(path, layer) as granule:
        images = (granule.decode(step, granule.grid) for step in range(len(granule.dates)))
        return [(str(each.date), round(float(each.bands["ndvi"][0, 0]), 3)) for each in images]


def cube(lon=(1.0, 2.0, 3.0)):
    axes = {"time": np.array(["2021-08-05", "2021-08-13"], "M8[ns]"), "lat": [2.0, 1.0], "lon": np.array(lon)}
    return xr.Dataset({"ndvi": (tuple(axes), np.ones((2, 2, len(lon))) * [[[0.3]], [[-9.0]]])}, axes)


@pytest.mark.parametrize("kind", ["tar", "gztar", "zip"])
def test_a_real_landsat_scene_is_the_same_in_an_archive(data, tmp_path, kind):
    scene = min((data / "landsat-c2l2").glob("LC08*"))
    loose = read_granule(scene)
    packed = read_granule(shutil.make_archive(tmp_path / scene.name, kind, scene))
    np.testing.assert_equal((packed.date, packed.bands, packed.flags), (loose.date, loose.bands, loose.flags))
    assert len(list(tmp_path.iterdir())) == 1


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
@pytest.mark.parametrize("form", ["2.zarr", "3.zarr", "2.zarr.zip", "3.zarr.tar.zip", "a.nc.gz", "a.nc.zip"])
def test_a_cube_is_the_same_in_any_wrapping(tmp_path, form):
    plain = tmp_path / "in" / ".".join(form.split(".")[:2])
    plain.parent.mkdir()
    encoding = {"ndvi": {"_FillValue": -9.0}}
    if plain.suffix == ".zarr":
        cube().to_zarr(plain, zarr_format=int(form[0]), encoding=encoding)
    else:
        cube().to_netcdf(plain, encoding=encoding)
    path = plain.with_name(form) if form == plain.name else tmp_path / form
    if form.endswith(".zip"):
        shutil.make_archive(path.with_suffix(""), "zip", plain if form[0] == "2" else plain.parent)
    elif form.endswith(".gz"):
        path.write_bytes(gzip.compress(plain.read_bytes()))
    np.testing.assert_equal(series(path), [("2021-08-05", 0.3), ("2021-08-13", np.nan)])


def test_a_store_that_would_run_code_is_refused(tmp_path):
    cube().to_zarr(store := tmp_path / "a.zarr", zarr_format=2)
    described = json.loads((store / "lon/.zarray").read_text())
    hidden = {
        "dtype": "|O",
        "fill_value": "",
        "filters": [{"id": "vlen-utf8"}],
        "compressor": {"id": "pickle"},
    }
    (store / "lon/.zarray").write_text(json.dumps(described | hidden))
    with pytest.raises(GranuleError, match="its lon is pickled"):
        series(store)


@pytest.mark.parametrize("name", ["a.zip", "a.tar.gz", "a.nc.gz"])
def test_an_archive_that_unpacks_to_far_too_much_is_refused(tmp_path, monkeypatch, name):
    monkeypatch.setattr(archives, "_ALWAYS_ALLOWED", 2**20)
    (tmp_path / "in").mkdir()
    (tmp_path / "in/ndvi.nc").write_bytes(zeros := bytes(2**23))
    if name == "a.nc.gz":
        (tmp_path / name).write_bytes(gzip.compress(b"CDF" + zeros))
    else:
        shutil.make_archive(tmp_path / "a", "zip" if name == "a.zip" else "gztar", tmp_path / "in")
    with pytest.raises(GranuleError, match="would unpack to over"):
        series(tmp_path / name)


def test_a_tar_is_not_followed_outside_and_one_that_is_cut_short_is_named(tmp_path):
    real = write_tiff(tmp_path / "ndvi.tif", np.ones((99, 99), "float32"))
    for name, kind, words in (
        ("../ndvi.tif", tarfile.REGTYPE, "points outside"),
        ("ndvi.tif", tarfile.SYMTYPE, "no layers"),
    ):
        member = tarfile.TarInfo(name)
        member.type, member.linkname = kind, str(real)
        with tarfile.open(tmp_path / "a.tar", "w") as file:
            file.addfile(member, io.BytesIO())
        with pytest.raises(GranuleError, match=words):
            series(tmp_path / "a.tar")
    with tarfile.open(tmp_path / "a.tar", "w") as file:
        file.add(real, "ndvi.tif")
    assert series(tmp_path / "a.tar") == [("2021-08-05", 1)]
    (tmp_path / "a.tar").write_bytes((tmp_path / "a.tar").read_bytes()[:9999])
    with pytest.raises(GranuleError, match="truncated or damaged"):
        series(tmp_path / "a.tar")


def test_an_archive_of_several_scenes_is_not_read_in_part(tmp_path):
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as file:
        for name in ("2021-08-05.tif", "2021-08-06.tif"):
            file.write(write_tiff(tmp_path / name, np.ones((2, 2), "float32")), name)
    with pytest.raises(GranuleError, match="holds 2 granules: unpack"):
        series(tmp_path / "a.zip", 1)


def stack(folder, names):
    values = np.float32([np.full((2, 2), number) for number in range(len(names))])
    return write_tiff(folder / "TSA_NDV_TSS.tif", values, names=names)


@pytest.mark.parametrize(
    ("one", "other"), [("SEN2A", "LND08"), ("Terra_NDVI", "VIIRS_NDVI"), ("Dove", "Sky")]
)
def test_a_stacks_sensors_are_one_variable_and_each_can_still_be_named(tmp_path, one, other):
    days = [(one, 1), (other, 2), (one, 3), (other, 3), (one, 4)]
    path = stack(tmp_path, [f"2020010{day}_{sensor}" for sensor, day in days])
    for layer in (1, "NDV"):
        assert series(path, layer) == [(f"2020-01-0{day}", n) for n, (_, day) in enumerate(days)]
    assert series(path, other) == [("2020-01-02", 1), ("2020-01-03", 3)]


def test_variables_of_several_sensors_are_joined_each_by_itself(tmp_path):
    path = stack(
        tmp_path, [f"{e}_{v}" for e in ("20200101_SEN2A", "20200102_LND08") for v in ("EVI", "NDVI")]
    )
    assert series(path, "NDVI") == [("2020-01-01", 1), ("2020-01-02", 3)]
    with pytest.raises(GranuleError, match='like ndvi = "NDVI"'):
        series(path, 1)


def test_the_advice_to_name_one_layer_says_how_to_keep_the_days_of_the_others(tmp_path):
    path = stack(tmp_path, ["20200101_Dove", "20200101_Sky", "20200102_Dove"])
    with pytest.raises(GranuleError, match="make a product for each"):
        series(path, 1)


@pytest.mark.parametrize(
    "name",
    [
        "20210805_101530_12_2403_3B_AnalyticMS_SR.tif",
        "SENTINEL2A_20210805-105847-123_L2A_T31TCJ_C_V3-0_FRE_B4.tif",
        "X0059_Y0047/20210805_LEVEL2_SEN2A_BOA.tif",
        "LC08_CU_003009_20210805_20210811_02_SR_B4.TIF",
        "LC81980312021217LGN00_B4.TIF",
        "LC081980312021080501T1-SC20210901120000.tar.gz",
        "c_gls_NDVI300_202108050000_GLOBE_OLCI_V2.0.1.nc",
        "HDF5_LSASAF_MSG_LST_MSG-Disk_202108051200.h5",
        "VI_20210805T103021_S2A_T31TCJ-010m_V101_NDVI.tif",
        "PROBAV_S1_TOC_X18Y03_20210805_333M_V101_NDVI.tif",
        "AVHRR-Land_v005_AVH13C1_NOAA-19_20210805_c20210806095229.nc",
        "GLASS01D01.V60.A2021217.h18v04.2022012.hdf",
        "ECOv002_L2T_LSTE_17401_003_31TCJ_20210805T101530_0710_01_LST.tif",
        "OPERA_L3_DIST-ALERT-HLS_T31TCJ_20210805T103021Z_20210807T010203Z_S2A_30_v1_VEG-IND.tif",
        "ga_ls8c_ard_3-2-1_090084_2021-08-05_final_band04.tif",
        "IMG_SPOT7_MS_202108051015301_ORT_1234567101_R1C1.JP2",
        "2021-08-05-00_00_2021-08-05-23_59_Sentinel-2_L2A_B04_(Raw).tiff",
        "ndvi_05AUG2021.tif",
        "ndvi_2021-Aug-05.tif",
        "ndvi_2021_doy217.tif",
    ],
)
def test_the_names_of_common_land_products_give_their_day(name):
    assert date_in_path(PurePath(name)) == dt.date(2021, 8, 5)


def test_a_week_is_not_a_day_of_the_year_nor_a_second_date_a_time():
    assert date_in_path(PurePath("VHP.G04.C07.npp.P2021031.SM.nc")) == dt.date(2021, 7, 30)
    assert time_in_text("2021-08-05_2021-08-12") is None
    assert time_in_text("SENTINEL2A_20210805-235847-123").time() == dt.time(23, 58, 47)


@pytest.mark.parametrize(
    "rounded", [np.float32, lambda lon: np.float32(lon + 200).astype(float), lambda lon: lon.round(5)]
)
def test_rounded_coordinates_are_evenly_spaced_but_not_those_with_a_hole(tmp_path, rounded):
    lon = rounded(150.5 + np.arange(40) * 0.0000898315284)
    cube(lon).to_netcdf(tmp_path / "a.nc")
    with opened(tmp_path / "a.nc") as granule:
        assert granule.grid.left + granule.grid.dx * (np.arange(40) + 0.5) == pytest.approx(lon, abs=3.1e-5)
    cube(np.delete(lon, [20, 21])).to_netcdf(tmp_path / "b.nc")
    with pytest.raises(GranuleError, match="not evenly spaced"):
        series(tmp_path / "b.nc")


@pytest.mark.parametrize(
    ("folder", "layer"),
    [
        ("mod13a2-native-series", "1 km 16 days composite day of the year"),
        ("mod09a1-native", "sur_refl_day_of_year"),
    ],
)
def test_a_real_composites_pixels_have_the_days_that_pyhdf_reads(data, folder, layer):
    path = min((data / folder).iterdir())
    image, days = read_granule(path), SD(str(path)).select(layer)[:]
    seen = (days >= 1) & (days <= 366)
    assert len(np.unique(days[seen])) > 3
    np.testing.assert_array_equal(image.days_of_year[seen], days[seen])


def test_without_pyhdf_only_hdf4_is_refused_and_the_demo_has_its_granules(tmp_path):
    (hdf4,) = drop(tmp_path, holding(0))
    script = """if True:
        import pathlib, sys
        sys.modules["pyhdf"] = None
        import tilewatch, tilewatchd.cli.running
        from kit.granules import drop, holding
        (folder := pathlib.Path(sys.argv[1]).parent / "again").mkdir()
        print(tilewatch.read_granule(*drop(folder, holding(0))).bands["red"][3, 3])
        tilewatch.read_granule(sys.argv[1])
    """
    done = subprocess.run(
        [sys.executable, "-c", script, hdf4],
        cwd=PurePath(__file__).parents[1],
        capture_output=True,
        text=True,
    )
    assert done.stdout.strip() == str(read_granule(hdf4).bands["red"][3, 3]), done.stderr
    assert "apt install gcc libhdf4-dev" in done.stderr
