"""Each product's rules, and the forms that its files take, on small made-up granules."""

import datetime as dt
import json
import re
import zipfile
from pathlib import PurePosixPath

import netCDF4
import numpy as np
import pytest

from kit.granules import write_tiff
from tilewatch import GranuleError, read_granule
from tilewatch.granules.builtin import PRODUCTS
from tilewatch.granules.grid import SINUSOIDAL
from tilewatch.granules.grouping import edition, group_files, named_product
from tilewatch.granules.reading import open_granule

DAY = dt.date(2021, 8, 10)
CELL = 926.625433055833
S2 = "S2A_MSIL2A_20210810T105031_N0500_R051_T31TDG_20230630T033416"
GOOD_INDEX = 1 << 11


def write_layers(folder, pattern="{}.tif", dtype="uint16", **layers):
    for name, values in layers.items():
        write_tiff(folder / pattern.format(name), np.array([values], dtype))
    return folder


def row(image, band):
    return [None if np.isnan(each) else round(float(each), 4) for each in image.bands[band][0]]


@pytest.mark.parametrize("product", PRODUCTS.values(), ids=PRODUCTS)
def test_layers_saved_under_their_first_names_are_told_apart(tmp_path, product):
    files = [
        write_tiff(tmp_path / (re.sub(r"\W", "_", names[0]) + ".tif"), np.array([[8000 + number]], "uint16"))
        for number, names in enumerate(product.layers)
    ]
    with open_granule(files, product, DAY, offset=0) as granule:
        found = [*granule.bands.values(), *granule.angles.values(), *(layer for _, layer in granule.quality)]
        found += filter(None, [granule.day])
    assert [layer.names[1] for layer in found] == [path.name for path in files]


@pytest.mark.parametrize(
    ("name", "product"),
    [
        ("VJ209GA.A2024100.h08v05.002.2024105183328.h5", "VJ209GA"),
        ("LE07_L2SP_044033_20210329_20210424_02_T1_SR", "landsat-c2-l2"),
        ("LC08_L1TP_044033_20210329_20210424_02_T1_B4.TIF", "Landsat Level 1"),
        ("HLS.L30.T32ULU.2026278T102859.v2.0", "HLSL30"),
        ("HLSS30.020_B04_doy2025218_aid0001_32N.tif", "HLSS30"),
        (f"{S2}.SAFE/GRANULE/x/B04.jp2", "sentinel-2-l2a"),
        ("S2B_T20EPT_20250731T131905_L2A", "sentinel-2-l2a"),
        ("S2B_20EPT_20250731_0_L1C", "Sentinel-2 Level 1C"),
        ("field/B04.tif", None),
    ],
)
def test_a_name_gives_its_product(name, product):
    assert named_product(PurePosixPath(name)) == product


def test_editions_share_a_slot_and_sort_by_age():
    landsat, sentinel = PRODUCTS["landsat-c2-l2"], PRODUCTS["sentinel-2-l2a"]
    names = [
        "L2SP_033032_20231008_02_T1",
        "L2SR_033032_20231008_20231017_02_T2_SR",
        "L2SP_033032_20231008_20240101_02_T1_ST",
    ]
    assert [edition(landsat, f"LC08_{each}") for each in names] == [
        ("LC08_033032_20231008", version) for version in ("02", "02_20231017", "02_20240101")
    ]
    assert edition(sentinel, f"2021/{S2}.SAFE.zip") == ("S2A_20210810T105031_T31TDG", "0500")
    assert edition(sentinel, S2.replace("_N0500", "")) == ("S2A_20210810T105031_T31TDG", "")


def test_a_scene_keeps_its_name_while_its_layers_arrive():
    scene = "LC08_L2SP_033032_20231008_20231017_02_T1"
    paths = [PurePosixPath(f"{scene}_{layer}.TIF") for layer in ("SR_B4", "SR_B5", "ST_B10", "QA_PIXEL")]
    groups = [group_files(paths[:count], PRODUCTS["landsat-c2-l2"]) for count in (1, 2, 4)]
    assert [[each.name for each in found] for found in groups] == [[f"{scene}_*.TIF"]] * 3


def test_day_and_night_temperature_have_their_own_quality(tmp_path):
    worse_than_2_kelvin = 0b10000001
    night = {"LST_Night_1km": [14000, 14000, 0, 14000], "QC_Night": [0, worse_than_2_kelvin, 2, 0]}
    day = {"LST_Day_1km": [15000, 15000, 15000, 0], "QC_Day": [worse_than_2_kelvin, 0, 0b01000001, 2]}
    alone = read_granule(write_layers(tmp_path, "MYD11A2_{}_2021_222.tif", **night))
    assert alone.clear[0].tolist() == [True, False, False, True]
    both = read_granule(write_layers(tmp_path, "MYD11A2_{}_2021_222.tif", **day))
    assert (row(both, "lst_day"), row(both, "lst_night")) == ([300, 300, 300, None], [280, 280, None, 280])
    assert both.clear[0].tolist() == [False, True, True, False]
    assert (both.clear_for("lst_night") == alone.clear).all()


def test_viirs_daily_reflectance_is_placed_by_its_eos_metadata(tmp_path):
    coarse = {
        "SurfReflect_M3_1": [300] * 4,
        "SurfReflect_M5_1": [9999] * 4,
        "SurfReflect_QF1_1": [3, 0b1111, 3, 3],
        "SurfReflect_QF2_1": [1, 1, 0b1001, 1],
        "SurfReflect_QF5_1": [0b1100, 0, 0, 0b10000],  # M1 and M2, which are not read; and M3
        "SensorZenith_1": [1000, 2000, 3000, -32767],
    }
    grids = {
        "500m": {"SurfReflect_I1_1": [[500] * 7 + [-28672]] * 2},
        "1km": {k: [v] for k, v in coarse.items()},
    }
    with netCDF4.Dataset(tmp_path / "download.h5", "w") as file:
        file.LocalGranuleID, text = "VJ109GA.A2021222.h18v04.002.2021223000000.h5", ""
        for size, layers in grids.items():
            group = file.createGroup(f"HDFEOS/GRIDS/VIIRS_Grid_{size}_2D/Data Fields")
            height, width = np.shape(next(iter(layers.values())))
            axes = group.createDimension("rows", height), group.createDimension("columns", width)
            for name, values in layers.items():
                group.createVariable(name, "i2", axes)[:] = values
            text += (
                f"XDim={width} YDim={height} UpperLeftPointMtrs=(0,{5000 * CELL})"
                f" LowerRightMtrs=({4 * CELL},{4999 * CELL}) Projection=HE5_GCTP_SNSOID "
            )
        file.createGroup("HDFEOS INFORMATION").createVariable("StructMetadata.0", str)[...] = text
    image = read_granule(tmp_path / "download.h5")
    assert (image.product, image.date, image.grid.top) == ("VJ109GA", DAY, pytest.approx(5000 * CELL))
    assert (row(image, "red"), row(image, "blue")) == ([0.05] * 7 + [None], [0.03] * 8)
    assert image.clear[0, ::2].tolist() == [True, False, False, False]
    np.testing.assert_array_equal(image.angles["view_zenith"][0, ::2], [10, 20, 30, np.nan])


@pytest.mark.parametrize(("inset", "projection"), [(0, True), (0.5, True), (0, False)])
def test_an_opendap_subset_lands_on_the_modis_cells(tmp_path, inset, projection):
    path = tmp_path / "MOD13A2.A2021222.h18v04.061.2021240000000.hdf.nc4"
    with netCDF4.Dataset(path, "w") as file:
        for name, cells in {
            "YDim_1": 5000 - inset - np.arange(2),
            "XDim_1": 100 + inset + np.arange(2),
        }.items():
            file.createVariable(name, "f8", file.createDimension(name, 2))[:] = cells * CELL
        for name, values in {"NDVI": [[5000, -3000], [1, 2]], "pixel_reliability": [[0, -1], [3, 0]]}.items():
            variable = file.createVariable(f"_1_km_16_days_{name}", "i2", ("YDim_1", "XDim_1"))
            variable[:] = values
            variable.setncatts({"grid_mapping": "eos_cf_projection", "scale_factor": 10000.0})
        if projection:
            mapping = {"grid_mapping_name": "sinusoidal", "earth_radius": 6371007.181}
            file.createVariable("eos_cf_projection", "u1").setncatts(mapping)
    image = read_granule(path)
    assert (image.grid.wkt, image.date, row(image, "ndvi")) == (SINUSOIDAL, DAY, [0.5, None])
    assert (image.grid.left, image.grid.top) == pytest.approx((100 * CELL, 5000 * CELL), abs=0.01)
    assert image.clear.tolist() == [[True, False], [False, True]]


@pytest.mark.parametrize(
    "ndvi",
    [
        [5000, -2000, -3000],
        [0.5, -0.2, -0.3],
        [0.5, -0.2, np.nan],
        [0.5, -0.2, -9999],
        [5000.2, -2000, -3000],
    ],
)
def test_floats_are_scaled_exactly_once(tmp_path, ndvi):
    write_layers(tmp_path, "MOD13Q1_{}_2021_222.tif", "float32", NDVI=ndvi, VI_QA=[GOOD_INDEX] * 3)
    assert row(read_granule(tmp_path), "ndvi") == [0.5, -0.2, None]


@pytest.mark.parametrize(
    ("layers", "words"),
    [
        ({"LST_Day_1km": [21.5, 22.3], "QC_Day": [0, 0]}, "neither the product's own numbers nor physical"),
        ({"LST_Day_1km": [300.5, 301], "QC_Day": [0, 0.5]}, "QA layer .* holds fractions"),
        ({"LST_Day_1km": [300.5, 301]}, "no layer 'QC_Day'"),
    ],
)
def test_an_export_that_cannot_be_trusted_is_refused(tmp_path, layers, words):
    with pytest.raises(GranuleError, match=words):
        read_granule(write_layers(tmp_path, "MOD11A1_{}_2021_222.tif", "float32", **layers))


def test_landsat_band_numbers_need_a_sensor(tmp_path):
    layers = {"SR_B3": [10_000], "SR_B4": [20_000], "QA_PIXEL": [64]}
    for sensor, red in {"LE07": 0.075, "LC09": 0.35}.items():
        image = read_granule(write_layers(tmp_path / f"{sensor} 2021-08-10", **layers))
        assert (row(image, "red"), "lst_day" in image.bands) == ([red], False)
    with pytest.raises(GranuleError, match="depend on the sensor"):
        read_granule(write_layers(tmp_path / "2021-08-10", **layers))


def test_the_two_hls_products_are_never_confused(tmp_path):
    folder = write_layers(tmp_path / "2021222", B04=[1], B05=[1000], B8A=[3000], Fmask=[0])
    with pytest.raises(GranuleError, match="could be HLSL30 or HLSS30"):
        read_granule(folder)
    assert [row(read_granule(folder, each), "nir") for each in ("HLSL30", "HLSS30")] == [[0.1], [0.3]]


def item(baseline, applied=None, day=DAY):
    flag = {} if applied is None else {"earthsearch:boa_offset_applied": applied}
    properties = {"datetime": f"{day}T10:50:31Z", "s2:processing_baseline": baseline} | flag
    return {"item.json": json.dumps({"properties": properties})}


def metadata(body, end="</Product_Image_Characteristics>"):
    return {"MTD_MSIL2A.xml": f"<PRODUCT_START_TIME>{DAY}T10:50:31Z</PRODUCT_START_TIME>{body}{end}"}


@pytest.mark.parametrize(
    ("name", "sidecars", "expected"),
    [
        (S2, {}, 0.2),
        (S2.replace("N0500", "N0301"), {}, 0.3),
        (S2, item("05.00", applied=True), 0.3),
        ("S2A_MSIL2A_20210810T105031_R051_T31TDG_20210811T033416", {}, 0.3),
        ("S2A_31TDG_20210810_0_L2A", {}, 0.3),
        ("20210810", item("05.00"), 0.2),
        ("20210810", item("03.01", applied=False), 0.3),
        ("20210810", metadata('<BOA_ADD_OFFSET band_id="0">-1000</BOA_ADD_OFFSET>'), 0.2),
        ("20210810", metadata(""), 0.3),
        ("20210810", metadata("", end=""), "baseline.*unknown"),
        ("20210810", item("05.00", day="2021-08-11") | {"other.json": "[1"}, "baseline.*unknown"),
        ("S2A_31TDG_20230810_0_L2A", {}, "baseline.*unknown"),
        (S2, item("05.00", applied=False), "leaves open"),
    ],
)
def test_the_sentinel_2_offset_is_known_or_the_scene_is_refused(tmp_path, name, sidecars, expected):
    folder = write_layers(tmp_path / name, B04=[3000, 0], SCL=[4, 0])
    for file, text in sidecars.items():
        (folder / file).write_text(text)
    if isinstance(expected, str):
        with pytest.raises(GranuleError, match=expected):
            read_granule(folder)
    else:
        assert row(read_granule(folder), "red") == [expected, None]


def test_a_catalog_can_state_the_offset(tmp_path):
    files = sorted(write_layers(tmp_path, B04_10m=[3000], SCL_20m=[4]).iterdir())
    for offset, red in {0: 0.3, -0.1: 0.2}.items():
        with open_granule(files, PRODUCTS["sentinel-2-l2a"], DAY, offset) as granule:
            assert row(granule.decode(0, granule.grid), "red") == [red]


def test_a_safe_gives_its_finest_bands_and_not_its_masks(tmp_path):
    granule = tmp_path / f"{S2}.SAFE/GRANULE/L2A"
    for layer, size in ("B04", 10), ("B04", 20), ("B08", 10), ("B8A", 20), ("SCL", 20):
        values = np.full((40 // size, 40 // size), 4 if layer == "SCL" else 2000 + size, "uint16")
        write_tiff(
            granule / f"IMG_DATA/R{size}m/T31TDG_20210810T105031_{layer}_{size}m.tif", values, size=size
        )
    write_layers(granule / "QI_DATA", MSK_DETFOO_B04=[1])
    image = read_granule(granule.parents[1])
    assert (image.grid.dx, row(image, "red"), row(image, "nir")) == (10, [0.101] * 4, [0.101] * 4)


@pytest.mark.parametrize("member", ["../B04.tif", "a/../../B04.tif", "/B04.tif", "..\\B04.tif"])
def test_a_zip_cannot_point_outside_itself(tmp_path, member):
    write_layers(tmp_path, B04=[3000], SCL=[4])
    path = tmp_path / f"{S2}.zip"
    with zipfile.ZipFile(path, "w") as file:
        file.writestr(member, (tmp_path / "B04.tif").read_bytes())
    with pytest.raises(GranuleError, match="points outside"):
        read_granule(path)
    path.write_bytes(path.read_bytes()[:-30])
    with pytest.raises(GranuleError, match="truncated"):
        read_granule(path)


@pytest.mark.parametrize("date", ["2021-08-10", "20210810", "A2021222", "2021222", "2021_222", "doy2021222"])
def test_dates_are_read_in_their_usual_spellings(tmp_path, date):
    folder = write_layers(tmp_path, f"MOD13A1.061_{{}}_{date}.TIF", NDVI=[5000], VI_Quality=[GOOD_INDEX])
    assert read_granule(folder).date == DAY


def test_a_date_that_could_be_read_two_ways_is_refused(tmp_path):
    folder = write_layers(tmp_path, "MOD13A1_{}_10-08-2021.tif", NDVI=[5000], VI_Quality=[GOOD_INDEX])
    with pytest.raises(GranuleError, match=r"no date.*year first"):
        read_granule(folder)
