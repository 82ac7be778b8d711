"""A state that a release wrote opens whole in this one, with its sources gone."""

import json
import sqlite3
import tarfile
from contextlib import closing
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import rasterio

from kit import forest, keep_state
from kit.granules import write_tiff
from kit.mishaps import killed
from tilewatch.compositing.variables import WATCHABLE
from tilewatchd.stages import pipeline
from tilewatchd.store.rasters import read_raster
from tilewatchd.store.results import Results
from tilewatchd.store.schema import FORMAT

STATES = Path(__file__).parents[1] / "states"


def unpack(project, name):
    with tarfile.open(STATES / f"{name}.tar.xz") as archive:
        archive.extractall(project.folder, filter="data")
    return json.loads((project.folder / "expected.json").read_text())


def pieces(project):
    return {
        name: content for name, content in project.contents("observations").items() if name.endswith(".tif")
    }


@pytest.mark.parametrize("name", ["1", *(f"{each}-forest" for each in range(1, FORMAT + 1))])
def test_the_state_of_every_format_opens_whole(project, name):
    kept, ledger = unpack(project, name), project.state / "ledger.sqlite"
    files, untouched = pieces(project), ledger.read_bytes()
    assert (project.dates(), ledger.read_bytes()) == (kept["dates"], untouched), "a reader migrates nothing"
    for key in kept["alerts"]:
        assert project.invoke("mark", key, "true", "--note", key).exit_code == 0
    assert "decode" not in project.run(), "nothing needs its granule again"
    assert (project.invoke("verify").exit_code, project.failures()) == (0, [])
    assert (project.dates(), pieces(project)) == (kept["dates"], files)
    assert {each["id"] for each in project.ask("alerts")} >= set(kept["alerts"])
    assert {e["note"] for e in project.ask("alerts") if e["mark"] == "true"} >= set(kept["alerts"])
    assert set(project.contents()) >= set(kept["products"])


def test_format_3_keeps_its_marks_sample_zones_seasons_and_radar(project):
    kept = unpack(project, "3-forest")
    for step in (lambda: None, lambda: project.invoke("rebuild", "t"), project.run):
        step()
        assert (keep_state.marks(project), keep_state.tables(project)) == (kept["marks"], kept["tables"])
        assert project.ask("estimate", "t")["hectares"] == kept["estimate"]["hectares"]
        assert "radar" in {each.get("seen_by") for each in project.ask("alerts")}


@pytest.fixture
def upgraded(project, web, monkeypatch):
    """0.1.0's forest, in a release whose fills are new, whose monitor is deafer, and which
    renames a stage.
    """
    project.kept, project.receiver = unpack(project, "1-forest"), web(lambda request: b"")
    project.configure(project.config.read_text(), forest.webhook(project.receiver.url))
    with closing(sqlite3.connect(project.state / "ledger.sqlite")) as ledger, ledger:
        ledger.execute("UPDATE results SET stage = 'slopes' WHERE stage = 'trend'")
    changed = ("gapfill", "breaks", "breaks.checkpoints")
    stages = {
        e.name: replace(e, version=e.version + 100) if e.name in changed else e for e in pipeline.STAGES
    }
    monkeypatch.setattr(pipeline, "STAGES", tuple(stages.values()))
    monkeypatch.setitem(WATCHABLE, "ndvi", replace(WATCHABLE["ndvi"], least_change=0.25))
    return project


def test_an_upgrade_serves_the_old_products_survives_kills_and_sends_one_message(upgraded):
    kept, files, steps = upgraded.kept, pieces(upgraded), 20
    while killed(upgraded, steps := steps * 2):
        assert set(upgraded.contents()) >= set(kept["products"])
        assert upgraded.dates() == kept["dates"]
    assert steps > 200
    alerts = upgraded.ask("alerts")
    assert ({each["id"] for each in alerts}, pieces(upgraded)) == (set(kept["alerts"]), files)
    assert [each["state"] for each in alerts] == ["confirmed", "withdrawn", "confirmed", "confirmed"]
    (message,) = {each.body for each in upgraded.receiver.requests}
    assert json.loads(message)["data"]["summary"].startswith("After an upgrade of tilewatch, 1 alert changed")
    assert (upgraded.invoke("verify").exit_code, upgraded.failures()) == (0, [])
    with closing(sqlite3.connect(upgraded.state / "ledger.sqlite")) as ledger:
        assert ledger.execute("SELECT count(*) FROM results WHERE stage = 'slopes'").fetchone() == (0,)


def test_an_upgrade_does_alerts_and_the_newest_dates_first_and_shows_its_progress(upgraded, monkeypatch):
    saved, shown, save = [], [], Results.save

    def note(self, stage, key, *rest):
        save(self, stage, key, *rest)
        saved.append((stage, key))
        if (stage, key[:7]) == ("gapfill", "2018-01"):
            shown.append(upgraded.command("status").stdout)

    monkeypatch.setattr(Results, "save", note)
    monkeypatch.setattr("tilewatchd.stages.checkpoints._WORTH_KEEPING", 1)  # as on a large tile
    monkeypatch.setattr("tilewatchd.stages.checkpoints._APART", 1)  # with daily images
    monkeypatch.setattr("tilewatchd.runtime.progress._PROGRESS_SECONDS", 0)
    upgraded.configure(upgraded.config.read_text(), "[compute]\nworkers = 1").run()
    stages, fills = [stage for stage, _ in saved], [key[:4] for stage, key in saved if stage == "gapfill"]
    assert stages.index("breaks") < stages.index("gapfill")
    assert list(dict.fromkeys(fills))[::5] == ["2021", "2016"]
    assert stages.count("breaks.checkpoints") == 5, "each year of the replay is committed"
    assert "After an upgrade of tilewatch, results are being made again: step" in shown[0]
    assert "being made" not in upgraded.invoke("status").stdout


def test_an_empty_folder_is_told_in_the_upgrades_one_message(upgraded):
    upgraded.configure(upgraded.config.read_text().replace("keep_removed = true", "")).run()
    (request,) = upgraded.receiver.requests
    assert sorted(each["kind"] for each in request.json["data"]["alerts"]) == ["break", "source"]


def test_a_format_1_state_without_its_ledger_is_recovered_from_its_files(project):
    kept = unpack(project, "1-forest")
    (project.state / "ledger.sqlite").unlink()
    assert "64 observation files" in project.invoke("recover").stdout
    forest.plant(project.inbox, [63])
    project.run()
    assert (project.dates(), project.failures(), project.ask("status")["tiles"][0]["granules"]) == (
        kept["dates"],
        [],
        64,
    )


def test_a_stored_raster_is_read_with_its_scale_and_nodata(tmp_path):
    with rasterio.open(
        write_tiff(tmp_path / "a.tif", np.int16([[4, -1]]), names=["a"], nodata=-1), "r+"
    ) as file:
        file.scales, file.offsets = [0.5], [1]
    np.testing.assert_equal(read_raster(tmp_path / "a.tif", ["a"]), [[[3, np.nan]]])
