"""Every call gives for a named, packed, masked or chunked cube what it gives for the plain one."""

import subprocess
import sys
from functools import cache

import dask
import dask.array
import numpy as np
import pytest
import xarray as xr

import tilewatch as tw
from kit import cubes
from tilewatch import InputError

DIMS = ("time", "y", "x")
FILL = -3000


@pytest.fixture(autouse=True)
def one_thread():
    with dask.config.set(scheduler="synchronous"):
        yield


@cache
def sinop(data):
    """Six years of a corner of real MODIS NDVI, as whole numbers with gaps, and their dates."""
    cube = cubes.sinop(data)
    stored = np.nan_to_num(cube.bands["ndvi"][40:180, :12, :10] * 1e4, nan=FILL).round().astype(np.int16)
    stored[3::5, 2:7, 4:] = FILL
    return stored, cube.dates[40:180]


def named(values, dates, **attrs):
    return xr.DataArray(values, {"time": dates}, DIMS, attrs=attrs)


VIEW = np.arange(140) * 37 % 60
CALLS = {
    "mann_kendall": tw.mann_kendall,
    "detect_trends": tw.detect_trends,
    "fill_gaps": lambda cube, dates: tw.fill_gaps(cube, dates, [3, 68], "ima"),
    "screen": lambda cube, dates: tw.screen({"ndvi": cube}, dates, 232),
    "detect_breaks": lambda cube, dates: tw.detect_breaks({"ndvi": cube}, dates, neighbours=True),
    "invert_rpv": lambda cube, dates: tw.invert_rpv(cube, 40, VIEW, 30),
    "make_composites": lambda cube, dates: tw.make_composites({"ndvi": cube}, dates, "year"),
    "adjust_angles": lambda cube, dates: tw.adjust_angles({"nir": cube}, 40, VIEW, 30, dates),
    "find_invariant_areas": lambda cube, dates: tw.find_invariant_areas({"nir": cube}, limits={"nir": 15}),
    "lomb_scargle": lambda cube, dates: tw.lomb_scargle(cube, dates, spectrum=True),
    "morans_i": lambda cube, dates: tw.morans_i(cube),
}


def assert_same(found, expected, rtol=0.0):
    assert type(found) is type(expected)
    if isinstance(expected, np.ndarray | float):
        if rtol:
            np.testing.assert_allclose(found, expected, rtol, 1e-9, strict=True)
        else:
            np.testing.assert_array_equal(found, expected, strict=True)
    elif expected is not None:
        found, expected = (each if isinstance(each, dict) else vars(each) for each in (found, expected))
        assert list(found) == list(expected)
        for name in expected:
            assert_same(found[name], expected[name], rtol)


@pytest.mark.parametrize("name", CALLS)
def test_a_call_gives_the_same_however_its_cube_is_held(data, name):
    (stored, dates), call = sinop(data), CALLS[name]
    plain = np.where(stored == FILL, np.nan, stored * 1e-4)
    expected, rtol = call(plain, dates), 1e-3 * (name == "lomb_scargle")
    masked = np.ma.masked_array(stored * 1e-4, stored == FILL)
    packed = named(stored, dates, _FillValue=FILL, scale_factor=1e-4).transpose("x", "time", "y")
    assert_same(call(masked, dates), expected)
    assert_same(call(dask.array.from_array(masked, (50, 7, 10)), dates), expected, rtol)
    assert_same(call(packed.rename(time="acquired", y="lat", x="lon"), None), expected, rtol)
    assert_same(call(packed.chunk(time=50, y=7, x=9), None), expected, rtol)


@pytest.mark.parametrize("name", CALLS)
def test_a_dask_cube_is_loaded_a_block_at_a_time(data, monkeypatch, name):
    stored, dates = sinop(data)
    whole, sizes = named(stored, dates, nodata=FILL, scale_factor=1e-4), []
    expected, compute = CALLS[name](whole, None), dask.array.Array.compute
    monkeypatch.setattr("tilewatch.blocks.BLOCK_SIZE", 4)
    monkeypatch.setattr("tilewatch.blocks._STRIP_PIXELS", stored.size // 3)
    monkeypatch.setattr(dask.array.Array, "compute", lambda self: sizes.append(self.size) or compute(self))
    assert_same(CALLS[name](whole.chunk(), None), expected, 1e-3 * (name == "lomb_scargle"))
    assert sum(sizes) == stored.size
    assert max(sizes) < 0.35 * stored.size


LAZY = {
    "mann_kendall": lambda cube, **how: tw.mann_kendall(cube, **how).slope,
    "lomb_scargle": lambda cube, **how: tw.lomb_scargle(cube, spectrum=True, **how).power,
    "fill_gaps": lambda cube, **how: tw.fill_gaps(cube, targets=[3, 68], **how).values,
    "invert_rpv": lambda cube, **how: tw.invert_rpv(cube, 40, VIEW, 30, **how).rho,
    "make_composites": lambda cube, **how: tw.make_composites({"ndvi": cube}, None, "year", **how).bands[
        "ndvi"
    ],
    "adjust_angles": lambda cube, **how: tw.adjust_angles({"nir": cube}, 40, VIEW, 30, **how).bands["nir"],
}


@pytest.mark.parametrize("name", LAZY)
def test_a_lazy_call_gives_dask_arrays_of_the_same_values(data, monkeypatch, name):
    cube = named(*sinop(data), nodata=FILL, scale_factor=1e-4)
    expected = LAZY[name](cube)
    monkeypatch.setattr("tilewatch.blocks.BLOCK_SIZE", 4)
    found = LAZY[name](cube.chunk(y=5), lazy=True)
    assert isinstance(found, dask.array.Array)
    assert_same(found.compute(), expected, 1e-3 * (name == "lomb_scargle"))


def test_a_real_netcdf_file_is_screened_and_watched_as_it_opens(data):
    expected = cubes.romania(data, metres=20)
    bands = {name: expected.bands[name][:, :20, :24] for name in ("red", "nir")}
    with xr.open_dataset(next(data.glob("s2-cube-romania/*20m.nc")), mask_and_scale=False, chunks={}) as file:
        with pytest.raises(InputError, match=r"has B11, .* rename"):
            tw.detect_breaks(file)
        own = file.rename(B4="red", B8A="nir").isel(y=slice(20), x=slice(24))
        with pytest.raises(InputError, match="scaled as the product says"):
            tw.detect_breaks(own)
        own.red.attrs["scale_factor"] = own.nir.attrs["scale_factor"] = 1e-4
        own["nir"] = own.nir.transpose("x", "y", "time")
        with pytest.raises(InputError, match="give pixel_size"):
            tw.screen(own)
        own.x.attrs["units"] = "metre"
        assert_same(tw.screen(own), tw.screen(bands, expected.dates, 20))
        found, plain = tw.detect_breaks(own), tw.detect_breaks(bands, expected.dates)
    assert len(plain.row) > 0
    assert (found.row.tolist(), found.onset.tolist()) == (plain.row.tolist(), plain.onset.tolist())


def test_a_geotiff_stack_has_its_bands_as_time(data):
    import rioxarray

    path, scale, _ = cubes.NDVI_SETS["chile"]
    plain = cubes.ndvi_set(data, "chile")
    with rioxarray.open_rasterio(data / path) as stack:
        with pytest.raises(InputError, match="no time coordinate: give times"):
            tw.mann_kendall(stack)
        found = tw.detect_trends(stack, plain.dates).slope * scale
    np.testing.assert_allclose(found, tw.detect_trends(plain.bands["ndvi"], plain.dates).slope, atol=1e-7)


DATES = np.arange("2010-01", "2016-01", dtype="datetime64[M]").astype("datetime64[D]")
RISING = named((DATES - DATES[0]).astype(float)[:, None, None] * np.ones((2, 3)), DATES)


def test_slopes_are_per_day_and_per_year_with_time_last():
    cube = RISING.transpose("y", "x", "time")
    np.testing.assert_allclose(tw.mann_kendall(cube).slope, np.ones((2, 3)))
    np.testing.assert_allclose(tw.detect_trends(cube).slope, np.full((2, 3), 365.25), 1e-5)


@pytest.mark.parametrize(
    "cube",
    [
        RISING.convert_calendar("standard", use_cftime=True),
        RISING.rename(time="scene").drop_vars("scene").assign_coords(taken=("scene", DATES)).T,
        RISING.rename(time="YEAR").assign_coords(YEAR=DATES.astype(int)).T,
    ],
)
def test_times_come_from_any_ordinary_coordinate(cube):
    np.testing.assert_allclose(tw.mann_kendall(cube).slope, np.ones((2, 3)))


def test_dimensions_that_nobody_named_are_taken_in_order():
    assert_same(tw.mann_kendall(xr.DataArray(RISING.values), DATES), tw.mann_kendall(RISING))


@pytest.mark.parametrize(
    ("attrs", "encoding", "stored", "expected"),
    [
        ({"missing_value": [-1, -2]}, {}, [-1, -2, 3], [np.nan, np.nan, 3]),
        ({"_FillValue": -999.9}, {}, np.float32([-999.9, 0, 3]), [np.nan, 0, 3]),
        ({"nodata": 0, "scale_factor": 2, "add_offset": 1}, {}, [0, 1, 2], [np.nan, 3, 5]),
        ({"nodata": 0}, {"scale_factor": 0.5, "add_offset": -1}, [-1.0, 0, 2], [np.nan, 0, 2]),
        ({"_FillValue": -1, "_Unsigned": "true"}, {}, np.int8([-1, -2, 3]), [np.nan, 254, 3]),
    ],
)
def test_stored_values_are_decoded_and_left_as_they_were(attrs, encoding, stored, expected):
    cube = named(np.reshape(stored, (1, 1, 3)).copy(), DATES[:1], **attrs)
    cube.encoding = encoding
    np.testing.assert_array_equal(tw.fill_gaps(cube).values.ravel(), expected)
    np.testing.assert_array_equal(cube.values.ravel(), stored)


def test_angles_and_parameters_are_matched_by_name():
    rho = xr.DataArray(np.linspace(0.1, 0.3, 6).reshape(3, 2), dims=("x", "y"))
    view, azimuth = (
        xr.DataArray(e, dims="look") for e in (np.tile([10, 30, 50], 2), np.repeat([20, 160], 3))
    )
    sun = 100 * rho + 20
    looks = xr.DataArray(tw.rpv(rho, 0.8, -0.1, sun, view, azimuth), dims=("look", "y", "x"))
    for cube in (looks.T.chunk(x=2), looks.values):
        np.testing.assert_allclose(tw.invert_rpv(cube, sun, view, azimuth).rho, rho.T, 1e-3)


def test_weights_covariates_and_images_are_turned_like_the_cube(data):
    stored, dates = sinop(data)
    cube = named(stored[:12], dates[:12], nodata=FILL)
    weights, layer = abs(cube.drop_attrs()) + 1, cube[0].drop_vars("time")
    expected = tw.fill_gaps(cube, targets=[3], weights=weights.values, covariates=layer.values)
    assert_same(tw.fill_gaps(cube.T, targets=[3], weights=weights.T, covariates=layer.T), expected)
    plain = np.where(stored[3] == FILL, np.nan, stored[3])
    assert_same(*(tw.empirical_variogram(each, (1, 3), 9, 4) for each in (cube[3:4].T, plain)))


def test_points_and_stacks_of_one_band_need_no_reshaping(data):
    stored, dates = sinop(data)
    cube = named(stored, dates, nodata=FILL, scale_factor=1e-4)
    points = cube.isel(y=0).rename(x="site").T.to_dataset(name="ndvi")
    expected = tw.detect_breaks({"ndvi": cube[:, :1]})
    assert len(expected.row) > 0
    assert_same(tw.detect_breaks(points), expected)
    assert_same(tw.detect_breaks({"ndvi": cube[:, :1].expand_dims("band", 1)}), expected)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: tw.mann_kendall(xr.DataArray(RISING.values, dims=("a", "b", "c")), DATES), "cannot tell"),
        (lambda: tw.mann_kendall(RISING.rename(x="lat")), "cannot tell"),
        (lambda: tw.detect_trends(RISING[0], DATES[:2]), "cannot tell"),
        (lambda: tw.detect_trends(RISING.values), "no time coordinate: give dates"),
        (lambda: tw.fill_gaps(RISING.to_dataset(name="ndvi")), "pick a variable"),
        (lambda: tw.fill_gaps(RISING.expand_dims(band=2)), "with the dimensions"),
        (lambda: tw.fill_gaps((RISING / 7).assign_attrs(scale_factor=1e-4)), "scaled already"),
        (lambda: tw.detect_breaks({"red": RISING, "nir": RISING[::-1]}), "other 'time' coordinates"),
        (lambda: tw.invert_rpv(RISING, xr.DataArray([1, 2], dims="camera"), 0, 0), "rename them"),
    ],
)
def test_what_cannot_be_told_is_refused_with_a_remedy(call, words):
    with pytest.raises(InputError, match=words):
        call()


def test_only_open_products_imports_xarray_and_nothing_imports_dask():
    code = (
        "import sys, tilewatch as tw; [getattr(tw, name) for name in tw.__all__ if name != 'open_products'];"
        " tw.morans_i([[1, 2]]); print({'xarray', 'dask'} & {*sys.modules})"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
