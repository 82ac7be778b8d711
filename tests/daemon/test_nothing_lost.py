"""Crashes, full disks and damage, and the commands that mend them."""

import os
import shutil
import sqlite3
import threading
from contextlib import closing

import pytest

from kit import crashes
from kit.catalogs import StacApi, source
from kit.granules import FOLDER, MODIS_TILE, drop, holding
from kit.project import Project
from tilewatchd.config.loading import load_config
from tilewatchd.runtime.service import open_service
from tilewatchd.runtime.workers import Workers
from tilewatchd.store import backup


@pytest.mark.slow
@pytest.mark.parametrize("how", ["kill", "full"])
def test_a_failure_at_each_step_of_ingest_refresh_and_delivery_loses_nothing(tmp_path, web, how):
    story = crashes.Story(tmp_path, web)
    steps = crashes.steps_of(story.copy(), tmp_path / "steps")
    assert {"store", "save", "_try", "insert"} <= {
        word.split(":")[0] for step in steps for word in step.split()
    }
    reached = []
    for step in steps:
        project = story.copy()
        reached.append(crashes.run_until(project, step, how))
        story.check_recovery(project)
    assert sum(reached) >= len(steps) - 3  # which thread writes a record first differs from run to run


@pytest.fixture
def small(project):
    drop(project.inbox, *map(holding, range(12)))
    project.configure(FOLDER, MODIS_TILE).run()
    return project


def test_damage_is_found_and_repaired(small):
    before = small.contents(), small.contents("observations")
    assert small.invoke("verify").exit_code == 0
    piece, product = (
        next(small.state.glob(each)) for each in ("observations/t/*/*.tif", "products/t/composite/*")
    )
    piece.write_bytes(piece.read_bytes()[:-1] + b"?")
    product.unlink()
    with closing(sqlite3.connect(small.state / "ledger.sqlite")) as ledger, ledger:
        ledger.execute("UPDATE results SET value = '{}' WHERE stage = 'screening'")
    result = small.invoke("verify")
    assert (result.exit_code, "3 faults" in result.stdout, f"{piece} is damaged" in result.stdout) == (
        1,
        True,
        True,
    )
    assert small.command("verify", "--repair").returncode == 0
    assert (small.contents(), small.contents("observations")) == before


def test_a_rebuild_needs_no_source(small):
    before, stamps = small.contents(), small.stamps()
    shutil.rmtree(small.inbox)
    assert small.command("rebuild", "t").returncode == 0
    assert small.contents() == before
    assert all(small.stamps()[name] != stamp for name, stamp in stamps.items() if name.endswith(".tif"))


def test_a_backup_taken_while_the_state_changes_is_restored_elsewhere(small, tmp_path, monkeypatch):
    real, changes = (
        backup._copy,
        [lambda: (drop(small.inbox, holding(2, delay_days=50), holding(12)), small.run())],
    )

    def copy_while_the_daemon_works(*arguments):
        while changes:
            changes.pop()()
        return real(*arguments)

    monkeypatch.setattr(backup, "_copy", copy_while_the_daemon_works)
    restored = Project(tmp_path / "elsewhere").configure(
        FOLDER.replace("inbox", str(small.inbox)), MODIS_TILE
    )
    assert small.invoke("backup", str(restored.state)).exit_code == 0
    assert restored.invoke("verify").exit_code == 0
    assert restored.run().count("decode") <= 2
    assert restored.contents() == small.contents()
    assert "is not empty" in small.invoke("backup", str(restored.state)).stderr


def test_a_tile_that_leaves_the_config_keeps_its_state_and_status_shows_its_size(small):
    before = {shelf: small.contents(shelf) for shelf in ("observations", "work")}
    catalog = ".json", ".vrt", ".qml", ".pickle"  # the items, views and plans, which are no stage's results
    files = (path for path in small.state.glob("*/t/**/*") if path.is_file() and path.suffix not in catalog)
    assert small.ask("status")["tiles"][0]["bytes"] == sum(path.stat().st_size for path in files)
    small.configure(FOLDER, MODIS_TILE.replace("tiles.t", "tiles.u")).run()
    assert all(small.contents(shelf).items() >= own.items() for shelf, own in before.items())
    assert small.configure(FOLDER, MODIS_TILE).run() == []


def test_low_disk_space_pauses_downloads(project, web):
    api = StacApi(web)
    api.add(holding(0))
    project.configure(source("stac", api.url), MODIS_TILE, "[compute]\nmin_free_gb = 1e9").run()
    assert (api.downloads, "free some space" in project.failures()[0]) == ([], True)
    project.configure(source("stac", api.url), MODIS_TILE).run()
    assert (len(project.dates()), project.failures()) == (1, [])


def test_a_granule_that_kills_its_worker_is_set_aside_and_the_rest_go_on(project):
    bad, _ = drop(project.inbox, holding(0), holding(1))

    class Fragile(Workers):
        def submit(self, job, /, *arguments):
            return super().submit(os.abort) if arguments[0] == [bad] else super().submit(job, *arguments)

    project.configure(
        FOLDER, MODIS_TILE, "composite.enabled = false\nrpv.enabled = false\n[web]\nenabled = false"
    )
    tile = project.config.read_text().replace("start =", 'crs = "EPSG:3035"\nresolution = 500\nstart =')
    with open_service(
        load_config(project.configure(tile).config), threading.Event(), executor=Fragile(1, 200)
    ) as service:
        service.catch_up()
    assert len(project.dates()) == 1
    assert project.failures() == [
        f"{bad.name}: it ended its worker (Aborted): the file may be damaged, or memory short"
    ]


def test_a_newer_format_is_refused(small):
    with closing(sqlite3.connect(small.state / "ledger.sqlite")) as ledger, ledger:
        ledger.execute(
            "INSERT INTO _sqlite_migrations (migration_set, name) VALUES ('tilewatch', '999_later')"
        )
    for words in (["status"], ["verify"], ["run", "--once"]):
        result = small.invoke(*words) if len(words) == 1 else small.command(*words)
        assert "written by a newer tilewatch" in result.stderr
