"""A folder source takes built-in products as other tools export them."""

import shutil

import netCDF4
import numpy as np
import pytest

from kit.granules import FOLDER, write_tiff
from kit.project import Recorder
from tilewatch.granules.builtin import PRODUCTS
from tilewatch.granules.grid import LONLAT
from tilewatch.granules.reading import open_granule
from tilewatchd.config.loading import load_config
from tilewatchd.errors import SourceError
from tilewatchd.sources.folder import Folder

LAND = 1 << 11


def configure(project, *products):
    tile = f'[tiles.t]\nsource = "s"\nproducts = {list(products)}'
    return project.configure(FOLDER, tile, "[tiles.t.screening]\nenabled = false")


def listed(project, *products):
    config = load_config(configure(project, *products).config)
    entries = []
    folder = Folder(config.sources["s"], [config.tiles["t"]], project.state, 1, Recorder())
    folder.list(config.tiles["t"], PRODUCTS[products[0]], None, entries.extend)
    return entries


def files_of(project, entry):
    return [project.inbox / asset.href for asset in entry.assets]


def write_layers(project, pattern, **layers):
    return [
        write_tiff(project.inbox / pattern.format(name), np.full((4, 4), value, "int16"))
        for name, value in layers.items()
    ]


@pytest.mark.parametrize(
    ("product", "pattern", "layers"),
    [
        (
            "MOD13A2",
            "MOD13A2.061__1_km_16_days_{}_doy2021222_aid0001.tif",
            {"NDVI": 5000, "EVI": 1, "VI_Quality": LAND},
        ),
        ("MOD13Q1", "VI_16Days_250m_v61/{0}/MOD13Q1_{0}_2021_222.tif", {"NDVI": 5000, "Rely": 0, "DOY": 222}),
        (
            "MYD09GA",
            "Año de sequía/{0}/MYD09GA_{0}_2021_222.TIF",
            {"b1_Red": 1000, "b2_NIR": 3000, "state_QA": 8, "SenZen": 1000, "QC_500": 0},
        ),
        ("HLSL30", "HLSL30.020_{}_doy2021222_aid0001_31N.tif", {"B04": 1000, "B05": 3000, "Fmask": 64}),
    ],
)
def test_layers_and_their_sidecars_give_one_image(project, product, pattern, layers):
    for path in write_layers(project, pattern, **layers):
        for name in ("{}.aux.xml", "{}.ovr", "{}.xml", "._{}", "{}.part"):
            path.with_name(name.format(path.name)).write_text("<PAMDataset/>")
    configure(project, product).run()
    assert (project.dates(), project.failures()) == (["2021-08-10"], [])
    (composite,) = (project.state / "products/t/composite").glob("*.tif")
    assert project.raster(f"composite/{composite.name}")["ndvi"] == pytest.approx(0.5)


def test_a_scene_that_is_still_being_copied_waits_until_it_is_whole(project):
    pattern = "MOD13Q1_{}_2021_222.tif"
    write_layers(project, pattern, NDVI=5000)
    configure(project, "MOD13Q1").run()
    assert "no layer 'VI Quality'" in project.failures()[0]
    (quality,) = write_layers(project, pattern, VI_QA=LAND)
    whole = quality.read_bytes()
    quality.write_bytes(whole[:-10])
    project.run()
    assert "truncated" in project.failures()[0]
    quality.write_bytes(whole)
    project.run()
    assert (project.dates(), project.failures()) == (["2021-08-10"], [])


def test_layers_that_could_be_either_product_are_not_guessed_at(project):
    write_layers(project, "2021222/{}.tif", B04=1000, B05=1200, B8A=3000, Fmask=64)
    with pytest.raises(SourceError, match="could be HLSL30 or HLSS30"):
        listed(project, "HLSL30", "HLSS30")
    (project.inbox / "2021222").rename(project.inbox / "HLS S30 2021222")
    assert (len(listed(project, "HLSL30", "HLSS30")), len(listed(project, "HLSS30", "HLSL30"))) == (0, 1)


def test_only_the_products_own_zips_are_granules(project):
    name = "S2A_MSIL2A_20210810T105031_N0500_R051_T31TDG_20230630T033416.SAFE.zip"
    for each in (name, name.replace("L2A", "L1C"), "photos.zip"):
        (project.inbox / each).touch()
    (entry,) = listed(project, "sentinel-2-l2a")
    assert (entry.id, str(entry.date), entry.version) == (name, "2021-08-10", "0500")


def test_the_two_grids_of_an_appeears_stack_are_one_granule(project):
    for size, cells, name, value in ("500m", 4, "sur_refl_b01_1", 1000), ("1km", 2, "state_1km_1", 8):
        with netCDF4.Dataset(project.inbox / f"MOD09GA.061_{size}_aid0001.nc", "w") as file:
            centres = (np.arange(cells) + 0.5) / cells / 50
            for axis, values in {"time": [0, 1], "lat": 41 - centres, "lon": 2 + centres}.items():
                file.createVariable(axis, "f8", file.createDimension(axis, len(values)))[:] = values
            file["time"].units = "days since 2021-08-10"
            file.createVariable(name, "i2", ("time", "lat", "lon"))[:] = value
    (entry,) = listed(project, "MOD09GA")
    with open_granule(files_of(project, entry), PRODUCTS["MOD09GA"], entry.date) as granule:
        image = granule.decode(1, granule.grid)
    assert (str(image.date), image.clear.sum(), entry.one_date) == ("2021-08-11", 16, False)


@pytest.mark.parametrize(
    ("product", "band", "count", "last", "fill", "july"),
    [
        ("MOD11A2", "lst_day", 811, "2017-10-16", 0.34, (295, 305)),
        ("MOD13A2", "evi", 406, "2017-09-30", 0.25, (0.3, 0.65)),
    ],
)
def test_real_appeears_stacks(project, data, product, band, count, last, fill, july):
    shutil.copytree(data / "appeears-buffalo", project.inbox / "Búfalo NY")
    (entry,) = listed(project, product)
    with open_granule(files_of(project, entry), PRODUCTS[product], entry.date) as granule:
        dates, grid = granule.dates, granule.grid
        images = [granule.decode(step, grid) for step in range(0, count, 3)]
    assert (len(dates), str(dates[0]), str(dates[-1])) == (count, "2000-02-18", last)
    west, south, east, north = grid.bounds_in(LONLAT)
    assert -79.5 < west < -78.88 < east < -78.2
    assert 42.3 < south < 42.89 < north < 43.5
    assert np.isnan([each.bands[band] for each in images]).mean() == pytest.approx(fill, abs=0.02)
    summer = [each for each in images if each.date.month == 7]
    assert july[0] < np.median(np.concatenate([each.bands[band][each.clear] for each in summer])) < july[1]
    # The best quality is 0, which the temperature's file also calls its fill value.
    assert np.mean([each.clear[np.isfinite(each.bands[band])].mean() for each in summer]) > 0.9
