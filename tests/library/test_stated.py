"""A file is read as it says that it should be, in the spellings of the tools that people use."""

import datetime as dt
import json
from pathlib import PurePath

import netCDF4
import numpy as np
import pyproj
import pytest
import rasterio
from rasterio.enums import ColorInterp

from kit.granules import write_tiff
from tilewatch import GranuleError
from tilewatch.compositing.periods import period_of, periods_between
from tilewatch.granules.cog import blocks_under
from tilewatch.granules.dates import date_in_path
from tilewatch.granules.grid import LONLAT, Grid, canonical_crs
from tilewatch.granules.product import Band, Product
from tilewatch.granules.reading import open_granule

DAY, NAN, UTM = dt.date(2021, 8, 10), np.nan, canonical_crs("EPSG:32631")
X, Y = 500_005.0 + 10 * np.arange(3), 4_599_995.0 - 10 * np.arange(2)


def read(path, date=DAY, scale=None, **layers):
    """Each date's image."""
    bands = {name: Band((layer,), scale) for name, layer in (layers or {"ndvi": "ndvi"}).items()}
    with open_granule([path], Product("own", bands, files="*"), date) as granule:
        return [granule.decode(step, granule.grid) for step in range(len(granule.dates))]


def write_cube(folder, values=0.5, axes=None, extra=None, **attributes):
    """`axes` and `extra` have each coordinate's values and attributes. The axes are the dimensions."""
    axes = axes or {"y": (Y, {}), "x": (X, {"crs": "EPSG:32631"})}
    with netCDF4.Dataset(folder / "cube.nc", "w") as file:
        for name, (own, said) in (axes | (extra or {})).items():
            own, dimensions = np.asarray(own), [file.createDimension(name, len(own))] if name in axes else []
            text = own.dtype.kind == "U"
            variable = file.createVariable(name, str if text else own.dtype, dimensions)
            variable[...] = own.astype(object) if text else own
            variable.setncatts(said)
        values = np.asarray(values)
        variable = file.createVariable(
            "ndvi", values.dtype, (*axes,), fill_value=attributes.pop("fill", None)
        )
        variable[...] = np.broadcast_to(values, variable.shape)
        variable.setncatts(attributes)
    return folder / "cube.nc"


@pytest.mark.parametrize(
    ("stored", "attributes", "expected"),
    [
        (np.int16([5, -1, -2]), {"fill": -1, "missing_value": np.int16(-2)}, [5, NAN, NAN]),
        (np.int16([5, -1, -2]), {"missing_value": np.int16([-1, -2])}, [5, NAN, NAN]),
        (np.uint16([5, 0, 1]), {"nodata": 0}, [5, NAN, 1]),
        (np.int16([5, 0, -9999]), {"NoData_Value": "-9999"}, [5, 0, NAN]),
        (np.float32([0.5, -3.4028235e38, 0]), {"nodatavals": -3.4e38}, [0.5, NAN, 0]),
        (np.int8([5, -1, -6]), {"fill": -1, "_Unsigned": "true"}, [5, NAN, 250]),
        (
            np.uint8([95, 253, 250]),
            {"valid_range": np.uint8([0, 250]), "scale_factor": 0.004},
            [0.38, NAN, 1],
        ),
        (np.uint8([95, 253, 9]), {"flag_values": np.uint8([252, 253])}, [95, NAN, 9]),
        (np.float32([0.5, -2, 7]), {"valid_min": -1.0}, [0.5, NAN, 7]),
        (np.int16([5000, 12000, 0]), {"valid_range": [-1.0, 1.0], "scale_factor": 1e-4}, [0.5, NAN, 0]),
        (np.int16([5000, 12000, 0]), {"valid_range": [-2e3, 1e4], "scale_factor": 1e-4}, [0.5, NAN, 0]),
        (np.float32([0.5, -0.05, 0]), {"valid_range": np.uint8([0, 250])}, [0.5, -0.05, 0]),
    ],
)
def test_what_a_netcdf_file_calls_missing_is_missing(tmp_path, stored, attributes, expected):
    (image,) = read(write_cube(tmp_path, stored, **attributes))
    np.testing.assert_allclose(image.bands["ndvi"][0], expected, rtol=1e-6)


@pytest.mark.parametrize("how", ["inside", "beside", "alpha", "tags"])
def test_what_a_geotiff_calls_missing_is_missing(tmp_path, how):
    values, seen = np.int16([[7000, 12000]]), np.uint8([[255, 0]])
    path = write_tiff(tmp_path / "ndvi.tif", [values, seen] if how == "alpha" else values)
    with rasterio.Env(GDAL_TIFF_INTERNAL_MASK=how == "inside"), rasterio.open(path, "r+") as file:
        if how == "alpha":
            file.colorinterp = [ColorInterp.gray, ColorInterp.alpha]
        elif how == "tags":
            file.update_tags(valid_range="-2000, 10000", scale_factor="0.0001")
        else:
            file.write_mask(seen)
    (image,) = read(path, scale=None if how == "tags" else 1e-4)
    np.testing.assert_allclose(image.bands["ndvi"], [[0.7, NAN]])


def test_a_mask_that_could_point_elsewhere_is_not_opened(tmp_path):
    (tmp_path / "ndvi.tif.msk").write_text("<VRTDataset/>")
    with pytest.raises(GranuleError, match=r"msk is not a TIFF"):
        read(write_tiff(tmp_path / "ndvi.tif", np.ones((1, 1))))


def test_a_cog_with_a_mask_is_fetched_whole(tmp_path):
    path = write_tiff(
        tmp_path / "a.tif", np.ones((32, 32), "uint8"), tiled=True, blockxsize=16, blockysize=16
    )
    corner = [Grid(UTM, 500_000, 4_600_000, 30, 30, 2, 2)]
    assert len(blocks_under(path, corner)) == 1
    with rasterio.Env(GDAL_TIFF_INTERNAL_MASK=True), rasterio.open(path, "r+") as file:
        file.write_mask(True)
    assert blocks_under(path, corner) is None


def test_a_fourth_band_that_is_read_as_data_is_no_alpha(tmp_path):
    (image,) = read(write_tiff(tmp_path / "a.tif", np.uint8([9, 1, 1, 0]).reshape(4, 1, 1)), red=1, nir=4)
    assert (image.bands["red"].item(), image.bands["nir"].item()) == (9, 0)


AFFINE = [10, 0, 499_000, 0, -10, 4_601_000]  # of a larger array, from which this one was cut
CORNERS = {"y": (Y + 5, {}), "x": (X - 5, {})}
CENTRES = {"y": (Y, {}), "x": (X, {})}


@pytest.mark.parametrize(
    "cube",
    [
        {"axes": CORNERS, "crs": "epsg:32631", "transform": AFFINE},
        {
            "axes": CORNERS,
            "crs": "epsg:32631",
            "transform": "| 10, 0, 499000|\n| 0,-10, 4601000|\n| 0, 0, 1|",
        },
        {"axes": CORNERS | {"y": (Y[::-1] + 5, {})}, "extra": {"epsg": (32631, {})}},
        {"axes": CENTRES, "crs": "+init=epsg:32631", "transform": AFFINE},
        {"axes": CENTRES, "proj:code": "EPSG:32631", "transform": [5, 0, 500_005, 0, -5, 4_599_995]},
        {"axes": CENTRES, "extra": {"crs": (0, {"proj4": "+proj=utm +zone=31 +datum=WGS84"})}},
        {
            "axes": {
                "e": (X / 1000, {"standard_name": "projection_x_coordinate", "units": "km"}),
                "n": (Y / 1000, {"axis": "Y", "units": "km"}),
            },
            "extra": {"utm": (0, pyproj.CRS(32631).to_cf())},
            "grid_mapping": "utm: e n",
        },
    ],
)
def test_a_netcdf_file_lies_where_it_says(tmp_path, cube):
    (image,) = read(write_cube(tmp_path, **cube))
    assert (image.grid.wkt, image.grid.bounds) == (
        UTM,
        pytest.approx((500_000, 4_599_980, 500_030, 4_600_000), abs=1e-3),
    )


def test_coordinates_may_be_tables_if_they_are_regular(tmp_path):
    path = write_cube(tmp_path, axes={"row": ([0, 1], {}), "col": ([0, 1, 2], {})}, coordinates="lat lon")
    with netCDF4.Dataset(path, "a") as file:
        for name, values in zip(("lon", "lat"), np.meshgrid([1.5, 2.5, 3.5], [41.5, 40.5]), strict=True):
            file.createVariable(name, "f8", ("row", "col"))[:] = values
    assert read(path)[0].grid == Grid(LONLAT, 1, 42, 1, 1, 2, 3)
    with netCDF4.Dataset(path, "a") as file:
        file["lon"][1] += 0.5
    with pytest.raises(GranuleError, match="lon coordinates are curved"):
        read(path)


@pytest.mark.parametrize(
    ("values", "attributes"),
    [
        ([0, 1], {"units": "months since 2021-2-1"}),
        ([51 + 1 / 12, 51 + 2 / 12], {"units": "years since 1970"}),
        ([0, 4], {"units": "weeks since 2021-02-01"}),
        ([0, 28 * 86_400 * 10**9], {"units": "nanoseconds since 2021-02-01 00:00:00"}),
        ([31 - 1e-9, 59], {"units": "Days since 2021-01-01T00:00:00Z", "calendar": "Gregorian"}),
        ([30, 60], {"units": "days since 2021-01-01", "calendar": "360_day"}),
        ([20210201.5, 20210301.5], {"units": "day as %Y%m%d.%f"}),
        ([20210201, 20210301], {}),
        (["2021-02-01", "2021-03-01T10:00:00Z"], {}),
    ],
)
def test_times_are_read_in_their_ordinary_units(tmp_path, values, attributes):
    path = write_cube(tmp_path, axes={"time": (values, attributes)} | CENTRES, crs=32631)
    assert [str(each.date) for each in read(path)] == ["2021-02-01", "2021-03-01"]


def test_an_image_stamped_at_its_end_is_dated_by_its_start(tmp_path):
    time = [31, 59], {"units": "days since 2021-01-01", "bounds": "edges"}
    with netCDF4.Dataset(path := write_cube(tmp_path, axes={"time": time} | CENTRES, crs=32631), "a") as file:
        file.createVariable("edges", "i4", ("time", file.createDimension("two", 2)))[:] = [[0, 31], [31, 59]]
    assert [str(each.date) for each in read(path)] == ["2021-01-01", "2021-02-01"]


@pytest.mark.parametrize(
    ("axes", "words"),
    [
        ({"time": ([0, 1], {"units": "moons since 2021-01-01"})}, "its times, in 'moons since"),
        ({"a": ([0, 1], {}), "b": ([0, 1], {})}, "has the dimensions a, b, y, x"),
    ],
)
def test_a_netcdf_file_is_refused_for_its_true_fault(tmp_path, axes, words):
    with pytest.raises(GranuleError, match=words):
        read(write_cube(tmp_path, axes=axes | CENTRES, crs=32631))


def write_stack(folder, names):
    return write_tiff(folder / "stack.tif", np.float32(range(len(names))).reshape(-1, 1, 1), names=names)


def series(images):
    return [(each.date.day, each.bands["ndvi"].item()) for each in images]


@pytest.mark.parametrize(
    "pattern",
    [
        "2021_08_{}_{}",
        "202108{0}T105031_202108{0}T105619_T31TDG_{1}",
        "LC08_198031_202108{}_{}",
        "{1}_2021.08.{0}",
    ],
)
def test_a_stack_of_two_variables_gives_the_one_that_is_named(tmp_path, pattern):
    path = write_stack(tmp_path, [pattern.format(day, name) for day in (11, 19) for name in ("EVI", "NDVI")])
    assert series(read(path)) == series(read(path, ndvi=2)) == [(11, 1), (19, 3)]
    with pytest.raises(GranuleError, match=r'ndvi = 1 would take EVI.*like ndvi = "NDVI"'):
        read(path, ndvi=1)


def test_a_stacks_variables_may_be_numbered(tmp_path):
    path = write_stack(tmp_path, [f"2021-08-{day}_band_{number}" for day in (11, 19) for number in (1, 2)])
    assert series(read(path, ndvi="band_2")) == [(11, 1), (19, 3)]


def test_two_scenes_of_one_day_are_not_two_variables(tmp_path):
    path = write_stack(tmp_path, ["S2A_20210811_T31TDG", "S2A_20210811_T31TCG", "S2B_20210816_T31TDG"])
    assert series(read(path, ndvi=1)) == [(11, 0), (11, 1), (16, 2)]


@pytest.mark.parametrize(
    ("names", "words"),
    [(["EVI", "NDVI"], "would take EVI"), (["ndvi"] * 2, "dates ="), ([""] * 23, "dates =")],
)
def test_a_number_does_not_pick_one_of_several_layers_that_could_be_meant(tmp_path, names, words):
    with pytest.raises(GranuleError, match=words):
        read(write_stack(tmp_path, names), ndvi=1)


@pytest.mark.parametrize("sidecar", [True, False])
def test_a_stack_from_terra_has_its_dates(tmp_path, sidecar):
    path, days = write_stack(tmp_path, ["lyr.1", "lyr.2"]), ["2021-08-11", "2021-08-19"]
    if sidecar:
        (tmp_path / "stack.tif.aux.json").write_text(json.dumps({"time": days, "timestep": "days"}))
    else:
        with rasterio.open(path, "r+") as file:
            for band, day in enumerate(days, 1):
                file.update_tags(band, DATE_TIME=day)
    assert series(read(path, None, ndvi=1)) == [(11, 0), (19, 1)]


@pytest.mark.parametrize(
    ("name", "date"),
    [
        ("MOD13Q1.061__250m_16_days_NDVI_doy2016001000000_aid0001", "2016-01-01"),
        ("HLSS30.020_B04_20240525T000000_aid0001_25S", "2024-05-25"),
        ("S2_NDVI_2021-08", "2021-08-01"),
        ("L8_B4_2021_08_30m-0000000000-0000000256", "2021-08-01"),
        ("ndvi_202108", "2021-08-01"),
        ("2021/08/ndvi", "2021-08-01"),
        ("ndvi_Aug2021", "2021-08-01"),
        ("ndvi_2021-08_D2", "2021-08-11"),
        ("ndvi_2021_dekad24", "2021-08-21"),
        ("ndvi_202108b", "2021-08-16"),
        ("ndvi_2021_8_5", "2021-08-05"),
        ("S2_NDVI_2021", "2021-01-01"),
        ("ndvi_2021-08-32", "None"),
        ("ndvi_10_Aug_2021", "2021-08-10"),
        ("ndvi_2019_2021", "None"),
    ],
)
def test_a_name_gives_the_first_day_of_its_period(name, date):
    assert str(date_in_path(PurePath(f"{name}.tif"))) == date


@pytest.mark.parametrize("period", ["8d", "10d", "16d", "dekad", "half-month", "month", "year"])
def test_a_period_is_known_by_its_dates_though_one_is_missing(period):
    first, _, *rest = periods_between(dt.date(2019, 11, 1), dt.date(2024, 1, 1), period)[:12]
    assert period_of([first, *rest]) == period


def test_dates_of_overpasses_keep_no_period():
    assert period_of([DAY + dt.timedelta(days) for days in (0, 5, 15, 20, 45, 50)]) is None
