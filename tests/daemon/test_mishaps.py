"""Ordinary mishaps lose no data, silence no alert and flood no phone."""

import random
import shutil

import numpy as np
import pytest

from kit import forest
from kit.granules import write_tiff
from kit.mishaps import MISHAPS, SWAPPED, Watched, failing, killed
from kit.project import SEEDS, first_and_slow
from kit.servers import Web

KEEPING = forest.SOURCE + "keep_removed = true"


@pytest.fixture(scope="module")
def clean(tmp_path_factory):
    project = Watched(tmp_path_factory.mktemp("clean") / "project", Web(lambda request: b""))
    forest.plant(project.inbox)
    project.run()
    assert [each[0] for each in project.open_alerts()] == ["break"] * 3 + ["trend"]
    assert [each["type"] for each in project.heard()] == ["alert.summary"]
    yield project
    project.receiver.close()


@pytest.fixture
def watched(clean, tmp_path, web):
    return clean.copy(tmp_path / "copy", web(lambda request: b""))


@pytest.fixture
def archive(watched):
    """Its source files have been cleared away, as `keep_removed` allows."""
    for path in watched.inbox.iterdir():
        path.unlink()
    watched.edit(source=KEEPING).run()
    return watched


def kinds(messages):
    return [f"{each['type'][6:]} {each['data'].get('kind') or each['data']['cause']}" for each in messages]


@pytest.mark.parametrize("seed", first_and_slow(*range(max(len(SEEDS), 4))))
def test_any_run_of_mishaps_and_kills_ends_like_the_clean_run(clean, watched, seed):
    """Between them, four seeds meet every mishap."""
    names, rng = (
        random.Random(seed // 4).sample(sorted(MISHAPS), len(MISHAPS))[seed % 4 :: 4],
        random.Random(seed),
    )

    def run():
        if rng.random() < 0.5:
            killed(watched, int(10 ** rng.uniform(0.5, 3)))
        watched.run()

    for name in rng.sample(names, len(names)):
        MISHAPS[name](watched, run)
        run()
        assert len(watched.heard()) <= 2, name
        assert (watched.outcome(), watched.failures()) == (clean.outcome(), []), name
        assert watched.contents("observations").keys() >= clean.contents("observations").keys(), name
    assert watched.invoke("prune", "t").exit_code == watched.invoke("verify").exit_code == 0
    assert watched.contents("observations") == clean.contents("observations")


@pytest.mark.parametrize("damage", [None, b"", b"not a database" * 99])
def test_a_lost_ledger_stops_the_run_and_is_made_again(clean, archive, damage):
    files = archive.contents("observations")
    archive.lose_ledger()
    if damage is not None:
        (archive.state / "ledger.sqlite").write_bytes(damage)
    for words in (["run", "--once"], ["status"]):
        result = archive.command(*words)
        assert (result.returncode, "tilewatch recover" in result.stderr) == (2, True)
    assert (archive.contents("observations"), archive.contents()) == (files, clean.contents())
    assert "64 observation files" in archive.invoke("recover").stdout
    archive.run()
    assert (archive.outcome(), archive.heard(), archive.failures()) == (clean.outcome(), [], [])
    assert "is sound" in archive.invoke("recover").stderr


def test_observations_alone_are_enough(clean, archive):
    for path in archive.state.iterdir():
        if path.name != "observations":
            shutil.rmtree(path) if path.is_dir() else path.unlink()
    archive.invoke("recover")
    archive.run()
    assert (archive.outcome()[:2], len(archive.heard())) == (clean.outcome()[:2], 1)


def test_an_unmounted_folder_of_observations_wipes_no_product(clean, archive):
    (archive.state / "observations").rename(archive.folder / "elsewhere")
    archive.run()
    assert ("64 observation files are missing" in archive.held()[0], archive.contents()) == (
        True,
        clean.contents(),
    )
    shutil.copytree(archive.folder / "elsewhere", archive.state / "observations", dirs_exist_ok=True)
    archive.run()
    assert (archive.outcome(), kinds(archive.heard())) == (
        clean.outcome(),
        ["confirmed source", "resolved source"],
    )


@pytest.mark.parametrize(
    ("part", "text", "words"),
    [
        ("extra", f"bbox = {SWAPPED}", "all 64 of its images. In a bbox, longitude comes first"),
        ("extra", "resolution = 60", "would cost it 64 images"),
        ("product", forest.PRODUCT.replace("0.0001", "0.001"), "would cost it 64 images"),
    ],
)
def test_a_change_that_history_cannot_follow_says_its_cost_and_waits(clean, archive, part, text, words):
    with archive.edited(**{part: text}):
        assert words in archive.invoke("check").stdout
        result = archive.command("run", "--once")
        assert (result.returncode, words in result.stdout, archive.contents()) == (1, True, clean.contents())
        assert "is waiting" in archive.invoke("prune", "t").stderr
    archive.run()
    assert (archive.outcome(), kinds(archive.heard())) == (
        clean.outcome(),
        ["confirmed source", "resolved source"],
    )


def test_an_accepted_change_can_be_undone_until_it_is_pruned(clean, archive):
    forest.plant(archive.inbox, [63])
    with archive.edited(extra="resolution = 60"):
        archive.run()
        assert archive.invoke("accept", "t").exit_code == 0
        archive.run()
        assert (len(archive.dates()), archive.held(), "Unused:" in archive.invoke("status").stdout) == (
            1,
            [],
            True,
        )
        assert kinds(archive.heard()) == ["confirmed source", "resolved source", "summary settings"]
    archive.run()
    assert archive.outcome() == clean.outcome()
    unused = archive.ask("status")["tiles"][0]["unused_bytes"]
    before = sum(path.stat().st_size for path in archive.state.glob("observations/t/*/*.tif"))
    archive.invoke("prune", "t")
    assert (
        sum(path.stat().st_size for path in archive.state.glob("observations/t/*/*.tif"))
        == before - unused
        < before
    )
    assert (archive.run(), archive.outcome()) == ([], clean.outcome())


@pytest.mark.parametrize(
    "parts",
    [
        {"product": forest.PRODUCT.replace("*.tif", "*.tif*")},
        {"product": forest.PRODUCT.replace("mine", "ours"), "tile": forest.TILE.replace("mine", "ours")},
        {"extra": f"bbox = {forest.BOX}"},
        {"extra": "resolution = 30"},
    ],
)
def test_history_survives_a_change_that_alters_no_pixel(clean, archive, parts):
    assert "decode" not in archive.edit(**parts).run()
    assert (archive.contents(), archive.open_alerts(), archive.heard()) == (*clean.outcome()[1:], [])


@pytest.mark.parametrize(("date", "left"), [("2021-05-15", 499_970), ("2015-12-15", 499_980)])
def test_history_survives_a_wider_file(clean, archive, date, left):
    write_tiff(
        archive.inbox / f"{date}.tif", np.pad(forest.image(64), ((0, 0), (0, 0), (1, 1)), "edge"), left=left
    )
    archive.run()
    old, new = (each.raster("composite/2020-06-01.tif")["ndvi"] for each in (clean, archive))
    assert (len(archive.dates()), archive.failures(), archive.ask("status")["tiles"][0]["unused_bytes"]) == (
        65,
        [],
        0,
    )
    assert (new[:, 1:19] == old).all() and len(archive.heard()) <= 1


def test_a_smaller_area_is_cut_from_the_stored_pixels_exactly(archive, tmp_path):
    smaller = f"bbox = {[3.0007, 41.548, 3.005, 41.5512]}"
    fresh = Watched(tmp_path / "fresh", archive.receiver).edit(extra=smaller)
    forest.plant(fresh.inbox)
    fresh.run()
    archive.edit(extra=smaller).run()
    assert archive.contents() == fresh.contents()


def test_a_larger_area_keeps_the_old_pixels_until_the_new_can_be_read(clean, watched):
    watched.edit(source=KEEPING, extra=f"bbox = {[*forest.BOX[:2], 3.003, forest.BOX[3]]}").run()
    watched.invoke("prune", "t")
    with watched.sources_away():
        watched.edit(extra="").run()
        west = np.isfinite(watched.raster("composite/2020-06-01.tif")["ndvi"]).all(axis=0)
        assert (len(watched.dates()), west.tolist()) == (64, [True] * 8 + [False] * 10)
    watched.run()
    assert watched.outcome() == clean.outcome()


def test_a_large_withdrawal_waits_for_the_operator_and_a_small_one_does_not(watched):
    files = sorted(watched.inbox.iterdir())
    files[0].unlink()
    watched.run()
    assert (len(watched.dates()), watched.held()) == (63, [])
    watched.heard()
    for path in files[1:13]:
        path.unlink()
    for _ in range(2):
        watched.run()
    status = watched.ask("status")
    assert (len(watched.dates()), status["sources"][0]["state"], kinds(watched.heard())) == (
        63,
        "held",
        ["confirmed source"],
    )
    assert "no longer has 12 granules of t, dated 2016-02-15 to 2017-01-15" in watched.held()[0]
    watched.invoke("accept", "--all")
    watched.run()
    assert (
        len(watched.dates()),
        watched.held(),
        len(list(watched.state.glob("observations/t/*/*.tif"))),
    ) == (51, [], 63)
    assert "nothing is waiting" in watched.invoke("accept", "t").stderr


def test_files_that_move_within_the_folder_are_no_withdrawal(clean, watched):
    (watched.inbox / "old").mkdir()
    for path in watched.inbox.glob("201*.tif"):
        path.rename(watched.inbox / "old" / path.name)
    assert set(watched.run()) == {"survey", "decode"}
    assert (watched.outcome(), watched.heard(), watched.ask("status")["tiles"][0]["granules"]) == (
        clean.outcome(),
        [],
        64,
    )


def test_a_renamed_tile_fetches_nothing_and_mails_nothing_again(clean, watched):
    watched.run()
    watched.edit(tile=forest.TILE.replace("tiles.t", "tiles.u"))
    assert (watched.run(), "`tilewatch rename t u`" in watched.held()[0]) == ([], True)
    assert watched.ask("status")["former_tiles"] == [
        {"name": "t", "bytes": clean.ask("status")["tiles"][0]["bytes"]}
    ]
    assert (
        watched.invoke("rename", "t", "../u").exit_code == watched.invoke("rename", "v", "u").exit_code == 2
    )
    assert (watched.invoke("rename", "t", "u").exit_code, watched.run()) == (0, [])
    assert (watched.dates("u"), watched.open_alerts()) == (clean.dates(), clean.open_alerts())
    assert kinds(watched.heard()) == ["confirmed source", "resolved source"]
    assert not list(watched.state.glob("*/t")) and watched.invoke("verify").exit_code == 0


def test_a_removed_tile_leaves_nothing(watched):
    assert "starts it afresh" in watched.invoke("remove", "t").stdout
    assert (list(watched.state.glob("*/t")), watched.ask("alerts"), watched.invoke("verify").exit_code) == (
        [],
        [],
        0,
    )
    assert "collection.json" not in (watched.state / "products/catalog.json").read_text()


@pytest.mark.parametrize(
    ("name", "place", "words"),
    [
        ("2015-06-15.tif", {"left": 900_000}, "lies 398 km from the tile's other files"),
        ("2091-06-15.tif", {}, "is in the future"),
        ("1991-06-15.tif", {}, "24 years from the other images"),
    ],
)
def test_a_stray_file_is_set_aside_with_its_reason(clean, watched, name, place, words):
    write_tiff(watched.inbox / name, forest.image(0), **place)
    watched.run()
    (failure,) = watched.failures()
    assert (failure.startswith(name), words in failure) == (True, True), failure
    assert (watched.outcome(), watched.heard()) == (clean.outcome(), [])


@pytest.mark.parametrize(
    ("stage", "key"), [("trend", None), ("composite", None), ("screening.variograms", "2016-01-16 mine")]
)
def test_a_failed_task_silences_no_break_and_is_itself_told(watched, stage, key):
    write_tiff(watched.inbox / "2016-01-16.tif", forest.image(0))
    for number in range(64, 67):
        write_tiff(
            watched.inbox / f"{forest.date_of(number)}.tif",
            forest.image(number, forest.FELLINGS | {(6, 6): (64, 0.4)}),
        )
    with failing(stage, key):
        watched.run()
        watched.run()
    heard = watched.heard()
    assert kinds(heard) == ["confirmed break", "confirmed source"]
    message = heard[1]
    assert (
        f"{stage} " in message["data"]["summary"].replace(":", " ")
        and "No space" in message["data"]["summary"]
    )
    watched.run()
    assert (kinds(watched.heard()), watched.failures(), len(watched.open_alerts())) == (
        ["resolved source"],
        [],
        5,
    )


def test_a_changed_setting_is_told_once_for_all_tiles(watched):
    other = forest.TILE.replace("tiles.t", "tiles.u") + "gapfill.enabled = false\n"
    watched.edit(notifier=other + watched.parts["notifier"]).run()
    watched.heard()
    strict = "breaks.min_change = 0.25\n"
    watched.edit(
        extra=strict, notifier=watched.parts["notifier"].replace("[notify", strict + "[notify")
    ).run()
    (message,) = watched.heard()
    assert message["data"]["summary"].startswith("After a change of settings, 2 alerts changed")
    assert [each["tile"] for each in message["data"]["alerts"]] in (["t", "u"], ["u", "t"])
