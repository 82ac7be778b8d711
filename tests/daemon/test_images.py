"""What became of each real image, and what its picture says was masked."""

import io

import netCDF4
import numpy as np
import requests
from matplotlib.image import imread

from kit import fluxnet, real
from kit.dashboard import dashboard
from kit.granules import FOLDER
from tilewatchd.config.products import Qa
from tilewatchd.figures.maps import MASK_COLOURS


def test_an_accepted_image_that_gives_the_maps_nothing_is_called_unused(tmp_path, data):
    project = real.watch(tmp_path, data, "slovenia", real.only())
    images = project.ask("images", "t")
    _, looks = real.looks_used(project, "ndvi")
    assert sum((each["verdict"], each["use"]) == ("accepted", "unused") for each in images) >= 25
    assert [each["use"] == "unused" for each in images] == (~looks.any(axis=(1, 2))).tolist()
    assert [each["use"] == "used" for each in images] == (looks.mean(axis=(1, 2)) >= 0.9).tolist()
    (tile,) = project.ask("status")["tiles"]
    assert tile["uses"]["unused"] >= 26 and sum(tile["uses"].values()) == 67
    assert f"{tile['uses']['unused']} unused" in project.invoke("status").stdout
    (line,) = (each for each in project.invoke("images", "t").stdout.splitlines() if "2017-11-12" in each)
    assert line.split()[2:4] == ["unused", "0%"] and "cloud or haze" in line


def test_a_clear_oblique_day_of_modis_is_called_used_and_keeps_its_verdict(project, data):
    fluxnet.write_clear_days(project.inbox, data, "DE-Hai", [2010])
    project.configure(FOLDER, '[tiles.t]\nsource = "s"\nproducts = ["MOD09GA"]', real.only()).run()
    oblique = [e for e in project.ask("images", "t") if e["verdict"] == "too_cloudy" and e["settled"]]
    assert len(oblique) > 10 and {(each["use"], each["why"]) for each in oblique} == {("used", "it is clear")}
    assert "cloudy" not in project.invoke("images", "t").stdout + project.invoke("status").stdout


def test_shadow_and_snow_in_a_users_own_scl_are_shown_as_such(tmp_path, data):
    project = real.watch(tmp_path, data, "romania", "start = 2016-11-01\nend = 2017-04-30", real.only())
    with netCDF4.Dataset(next((data / "s2-cube-romania").glob("*10m.nc"))) as file:
        days = [each.strftime("%Y-%m-%d") for each in netCDF4.num2date(file["time"][:], file["time"].units)]
        scl = np.array([file["SCL"][days.index(each)] for each in project.dates()])
    with dashboard(project) as url:
        masks = [
            requests.get(f"{url}/pictures/tiles/t/mask.png?date={e}&product=own") for e in project.dates()
        ]
        assert "QA: cloud or other" in requests.get(f"{url}/tiles/t").text
    colours = (255 * np.array([imread(io.BytesIO(each.content)) for each in masks])[..., :3]).round()
    for name, classes in {"shadow": (2, 3), "snow": (11,), "cloud": (8, 9, 10)}.items():
        shown = (colours == list(bytes.fromhex(MASK_COLOURS[f"QA: {name}"][1:]))).all(axis=-1)
        assert shown.any() and np.array_equal(shown, np.isin(scl, classes)), name


def test_naming_shadow_and_snow_masks_nothing_that_the_user_keeps():
    values = np.arange(256)

    def masked(**qa):
        return np.any([rule.matches(values) for rule in Qa(**qa).describe().rules], axis=0)

    for layer, qa in [
        ("scl", {"keep": [2, 4, 11]}),
        ("SCL", {"drop": [3, 9]}),
        ("Fmask", {"drop_bits": [1, 3]}),
        ("QA_PIXEL", {"keep": [0], "bits": [3, 4]}),
    ]:
        assert np.array_equal(masked(layer=layer, **qa), masked(layer="unknown", **qa))
