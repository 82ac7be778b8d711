"""Scenes as they are delivered: in several files, in archives and in stores. And what is not read."""

import datetime as dt
import shutil
import threading

import numpy as np
import pytest
import xarray as xr

from kit.granules import FOLDER, write_tiff
from kit.project import Recorder
from kit.real import only
from tilewatchd.analyses.checking import check
from tilewatchd.config.loading import load_config
from tilewatchd.sources.kinds import open_source

SIDE = 12
PLANET = "20210805_101530_12_2403_3B"
THEIA = "SENTINEL2A_20210805-105847-123_L2A_T31TCJ_C_V3-0"
UDM2 = ["clear", "snow", "shadow", "haze_light", "haze_heavy", "cloud", "confidence", "udm1"]


def flat(*values):
    return np.array([np.full((SIDE, SIDE), each, "int16") for each in values])


def mask(clear, cloudy, *others):
    layers = flat(clear, *others)
    layers[0, :4, :4] = cloudy
    return layers


def planet(folder, scene=PLANET, end="", **place):
    bands = flat(300, 600, 500, 3500)
    write_tiff(
        folder / f"{scene}_AnalyticMS_SR{end}.tif", bands, names=["blue", "green", "red", "nir"], **place
    )
    return write_tiff(folder / f"{scene}_udm2{end}.tif", mask(1, 0, *[0] * 7), names=UDM2, **place)


def theia(folder):
    for band, value in {"B4": 500, "B8": 3500, "B8A": 3400}.items():
        write_tiff(folder / THEIA / f"{THEIA}_FRE_{band}.tif", flat(value))
        write_tiff(folder / THEIA / f"{THEIA}_SRE_{band}.tif", flat(value + 99))
    write_tiff(folder / THEIA / f"{THEIA}_ATB_R1.tif", flat(20, 30))
    for name, layers in {"CLM_R1": mask(0, 3), "EDG_R1": flat(0), "MG2_R1": flat(9)}.items():
        write_tiff(folder / THEIA / "MASKS" / f"{THEIA}_{name}.tif", layers)


def force(folder):
    scene = folder / "X0059_Y0047/20210805_LEVEL2_SEN2A"
    write_tiff(
        scene.with_name(f"{scene.name}_BOA.tif"), flat(500, 3400, 3500), names=["RED", "BROADNIR", "NIR"]
    )
    write_tiff(scene.with_name(f"{scene.name}_QAI.tif"), mask(0, 4), names=["Quality assurance information"])
    write_tiff(scene.with_name(f"{scene.name}_VZN.tif"), flat(700))


def twin_folders(folder):
    write_tiff(folder / "bands/2021-08-05.tif", flat(500, 3500), names=["red", "nir"])
    write_tiff(folder / "masks/2021-08-05.tif", mask(0, 1, 0), names=["cloud", "water"])


def two_resolutions(folder):
    write_tiff(folder / "20210805_30m.tif", flat(3500, 500), names=["B8", "B4"])
    coarse = np.concatenate([mask(4, 9), flat(999)])[:, ::2, ::2]
    write_tiff(folder / "20210805_60m.tif", coarse, names=["SCL", "B4"], size=60)


def packed(write, kind):
    def both(folder):
        write(folder / "scene")
        shutil.make_archive(folder / "order_20210805", kind, folder / "scene")
        shutil.rmtree(folder / "scene")

    return both


def configure(project, product):
    tile = '[tiles.t]\nsource = "s"\nproducts = ["own"]\nscreening.enabled = false\n'
    return project.configure(FOLDER, f"[products.own]\n{product}", tile + only("composite"))


def assert_read_with_its_mask(project, tile="t"):
    project.run()
    (row,) = project.ask("status")["tiles"]
    assert (row["granules"], project.failures()) == (1, [])
    expected = np.where(mask(1, 0)[0], 0.75, np.nan)
    np.testing.assert_allclose(project.raster("composite/2021-08-05.tif", tile)["ndvi"], expected, atol=1e-3)


@pytest.mark.parametrize(
    ("write", "bands", "qa"),
    [
        (planet, 'red = "red", nir = "nir"', '"clear", keep = [1]'),
        (planet, "red = 3, nir = 4", '"udm2", keep = [1]'),
        (planet, "red = 3, nir = 4", '"clear", keep = [1]'),
        (twin_folders, "red = 1, nir = 2", '"cloud", keep = [0]'),
        (two_resolutions, 'red = "B4", nir = "B8"', '"SCL", keep = [4]'),
        (packed(theia, "zip"), 'red = "FRE_B4", nir = "FRE_B8"', '"CLM", keep = [0]'),
    ],
)
def test_a_scene_of_several_files_is_one_granule(project, write, bands, qa):
    write(project.inbox)
    assert_read_with_its_mask(
        configure(project, f"bands = {{ {bands} }}\nscale = 0.0001\nqa = {{ layer = {qa} }}")
    )


@pytest.mark.parametrize("write", [planet, theia, force, packed(planet, "gztar"), packed(theia, "zip")])
def test_init_knows_what_planet_theia_and_force_deliver(project, write):
    write(project.inbox)
    assert project.invoke("init", "--folder", str(project.inbox), "--name", "t").exit_code == 0
    project.config.write_text(project.config.read_text() + "screening.enabled = false\n" + only("composite"))
    assert_read_with_its_mask(project)


def granules(project):
    config, entries = load_config(project.config), []
    tile = config.tile("t")
    open_source(config, "s", threading.Event(), Recorder()).list(
        tile, tile.products["own"], None, entries.extend
    )
    return {each.id: [asset.href for asset in each.assets] for each in entries}


def test_a_mask_goes_with_its_own_scene_alone_and_its_coming_renames_nothing(project):
    configure(
        project, 'files = "*_SR_clip.tif"\nbands = { red = 3, nir = 4 }\nqa = { layer = "udm2", keep = [1] }'
    )
    scenes = PLANET, PLANET.replace("_12_", "_13_"), PLANET.replace("101530", "103011")
    masks = [
        planet(project.inbox, e, "_clip", left=left) for e, left in zip(scenes, (0, 300, 0), strict=True)
    ]
    whole = granules(project)
    assert [files[1:] for files in whole.values()] == [[each.name] for each in masks]
    masks[0].unlink()
    assert granules(project) == whole | {min(whole): [min(whole)]}


def test_files_that_are_each_whole_stay_granules_of_their_own(project):
    configure(project, 'bands = { red = "red", nir = "nir" }')
    for name in ("north", "south"):
        write_tiff(project.inbox / f"2021-08-05_{name}.tif", flat(1, 2), names=["red", "nir"])
    (project.inbox / "notes.txt").write_text("no raster")
    for name, kind in (("parcels_2021-08-05", "zip"), ("notes", "gztar")):
        shutil.make_archive(project.inbox / name, kind, project.inbox, "notes.txt")
    assert list(granules(project)) == ["2021-08-05_north.tif", "2021-08-05_south.tif"]


def cube(days, values):
    axes = {
        "time": np.array(days, "datetime64[ns]"),
        "lat": ("lat", 41.5 - np.arange(SIDE) / 336, {"units": "degrees_north"}),
        "lon": ("lon", 1.8 + np.arange(SIDE) / 336, {"units": "degrees_east"}),
    }
    return xr.Dataset({"ndvi": (tuple(axes), flat(*[1] * len(days)) * np.reshape(values, (-1, 1, 1)))}, axes)


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
@pytest.mark.parametrize("zarr_format", [2, 3])
def test_a_zarr_store_is_read_and_read_again_when_it_grows(project, zarr_format):
    store = project.inbox / "cube.zarr"
    packing = {"ndvi": {"dtype": "int16", "scale_factor": 1e-4, "_FillValue": -3000}}
    cube(["2021-08-05", "2021-08-13"], [0.3, np.nan]).to_zarr(
        store, zarr_format=zarr_format, encoding=packing
    )
    with configure(project, 'bands = { ndvi = "ndvi" }').running() as catch_up:
        catch_up()
        cube(["2021-08-21"], [0.5]).to_zarr(store, append_dim="time")
        catch_up()
    got = [project.raster(f"composite/2021-08-{day}.tif")["ndvi"][0, 0] for day in ("05", "21")]
    assert got == pytest.approx([0.3, 0.5], abs=1e-3)
    assert [each["valid_fraction"] for each in project.ask("images", "t")] == [1, 0, 1]
    assert project.ask("status")["sources"][0]["unread"] == []


def test_what_no_tile_reads_is_counted_and_named(project):
    for day in range(1, 6):
        write_tiff(project.inbox / f"2021-08-0{day}.tif", flat(1))
        (project.inbox / f"2021-08-0{day}.xml").touch()
    write_tiff(project.inbox / "other/2021-08-01.tiff", flat(1))
    for name in ("scene.tar", "scene.rar"):
        (project.inbox / name).touch()
    configure(project, 'files = "*.tif"\nbands = { ndvi = 1 }')
    second = (
        '[products.b]\nfiles = "*.tiff"\nbands = { ndvi = 1 }\n[tiles.u]\nsource = "s"\nproducts = ["b"]\n'
    )
    project.config.write_text(project.config.read_text() + second + only())
    project.run()
    for command in ("check", "status"):
        said = project.invoke(command).stdout
        assert "in s: 7 files that no product takes\n  1 .tar: scene.tar\n  5 .xml: 2021-08-01.xml, " in said
        assert "  1 .rar: scene.rar\n" in said


def test_a_composites_pixels_date_their_looks_and_their_breaks(project):
    starts = [dt.date(year, 1, 1) + dt.timedelta(16 * n) for year in (2018, 2019, 2020) for n in range(23)]
    felled = dt.date(2020, 6, 25)
    for start in starts:
        ndvi = np.random.default_rng(start.toordinal()).normal(0.8, 0.005, (SIDE, SIDE))
        ndvi[:4, :4] -= 0.4 * (start >= felled)
        day = np.full((SIDE, SIDE), (start + dt.timedelta(14)).timetuple().tm_yday)
        write_tiff(project.inbox / f"{start}.tif", np.float32([ndvi, day]), names=["ndvi", "doy"])
    configure(project, 'bands = { ndvi = "ndvi" }\ndays = 16\nday = "doy"')
    project.config.write_text(project.config.read_text().replace("breaks.enabled = false", ""))
    project.run()
    days = [project.raster(f"composite/{each}.tif")["day"][0, 0] for each in ("2019-01-01", "2019-12-19")]
    assert days == [15, 2]
    (alert,) = project.ask("alerts")
    assert (alert["after"], alert["date"]) == ("2020-06-23", "2020-07-09")


@pytest.mark.parametrize(("sensor", "red", "nir"), [("LC08", "SR_B4", "SR_B5"), ("LT05", "SR_B3", "SR_B4")])
def test_an_export_of_landsat_gets_its_offset_from_init_or_a_warning_from_check(project, sensor, red, nir):
    write_tiff(project.inbox / f"{sensor}_198031_20210805.tif", flat(8727, 18182), names=[red, nir])
    project.invoke("init", "--folder", str(project.inbox), "--name", "t")
    written = project.config.read_text() + only("composite")
    project.configure(written).run()
    assert project.raster("composite/2021-08-05.tif")["ndvi"][0, 0] == pytest.approx(0.765, abs=1e-3)
    for wrong in (written, written.replace("2.75e-05", "0.0001")):
        config = load_config(project.configure(wrong.replace("offset = -0.2", "")).config)
        trial = next(check(config, Recorder()))
        assert "offset" in trial.note and "-0.2" in trial.note


@pytest.mark.slow
def test_what_init_writes_for_a_real_folder_reads_it_or_else_init_asks(project, data):
    asked = []
    folders = [e for e in sorted(data.iterdir()) if any(e.glob("*.tif")) or any(e.glob("*.nc"))]
    for folder in folders:
        project.config.unlink(missing_ok=True)
        result = project.invoke("init", "--folder", str(folder))
        if result.exit_code:
            assert "--band" in result.stderr or "export it with them" in result.stderr
            asked.append(folder.name)
        else:
            trials = list(check(load_config(project.config), Recorder()))
            assert [(each.failure, each.note) for each in trials] == [(None, None)] * len(trials), folder
    assert not {"s2-cube-romania", "s2-cube-slovenia", "crops-mato-grosso-cube", "navarre"} & {*asked}
