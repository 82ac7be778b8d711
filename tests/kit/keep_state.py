"""Adds the present format's state to tests/states, with no source files.

It has a small forest with radar, zones, open alerts, marks and a judged sample; and a farm with seasons.
Run `python -m kit.keep_state` in tests/, once for each format, with the release that writes that format.
"""

import csv
import datetime as dt
import json
import shutil
import tarfile
import tempfile
from pathlib import Path

from kit import farm, forest, radar
from kit.measuring import quiet
from kit.project import Project
from kit.servers import Web
from kit.vectors import cells, write_shapes
from tilewatchd.store.schema import FORMAT

FOREST = forest.TILE.replace('["mine"]', '["mine", "s1"]') + 'zones = "stands.gpkg"'
FARM = """
    [sources.fields]
    kind = "folder"
    path = "farm/inbox"
    keep_removed = true
    [products.own]
    files = "*.tif"
    bands = { red = 1, nir = 2 }
    [tiles.farm]
    source = "fields"
    products = ["own"]
    period = "month"
    zones = "farm/fields.gpkg"
    gapfill.enabled = false
    pia.enabled = false
"""
CONFIG = forest.SOURCE, "keep_removed = true", forest.PRODUCT.replace("*", "2*"), radar.PRODUCT, FOREST, FARM
# What a later release must still print, as far as these columns or keys.
KEPT_TABLES = {
    "zones t": ("zone", "date"),
    "seasons farm": ("zone", "year", "season"),
    "sample t": ("id", "longitude", "latitude", "mark", "note"),
}


def tables(project):
    def rows(words):
        return csv.DictReader(project.invoke(*words.split()).stdout.splitlines())

    return {
        words: [[row[e] for e in columns] for row in rows(words)] for words, columns in KEPT_TABLES.items()
    }


def marks(project):
    return {
        each["id"]: [each["mark"], each["note"], each["cause"]]
        for each in project.ask("alerts")
        if each["mark"]
    }


def grow(project, receiver):
    fields = farm.project_in(project.folder / "farm", dates=farm.DATES[-74::2])
    fields.config.unlink()
    forest.plant(project.inbox)
    radar.plant(project.inbox, radar.pass_dates(dt.date(2018, 8, 1))[-72:])
    write_shapes(project.folder / "stands.gpkg", [("west", cells(0, 0, 18, 9)), ("east", cells(0, 9, 18, 9))])
    project.configure(*CONFIG, forest.webhook(receiver.url)).run()
    project.configure(*CONFIG)
    shutil.rmtree(project.inbox)
    for each in fields.inbox.iterdir():
        each.unlink()


def judge(project, alerts):
    said = [
        (alerts[0], "seen"),
        (alerts[0], "true", "--note", "Felled, and the logs are gone.", "--cause", "felling"),
        (alerts[1], "false"),
    ]
    points = project.invoke("sample", "t", "--points", "12").stdout.splitlines()[1:]
    said += [(row.split(",")[0], ("true", "false")[number % 2]) for number, row in enumerate(points)]
    assert all(project.invoke("mark", *each).exit_code == 0 for each in said)


def main():
    quiet()
    receiver = Web(lambda request: b"")
    with tempfile.TemporaryDirectory() as name:
        project = Project(Path(name, "project"))
        grow(project, receiver)
        confirmed = [each for each in project.ask("alerts") if each["state"] == "confirmed"]
        alerts = [each["id"] for each in confirmed]
        assert receiver.requests and any(each.get("seen_by") == "radar" for each in confirmed)
        judge(project, alerts)
        kept = {"dates": project.dates(), "alerts": alerts, "products": sorted(project.contents())}
        kept |= {"marks": marks(project), "tables": tables(project), "estimate": project.ask("estimate", "t")}
        assert all(kept["tables"].values())
        (project.folder / "expected.json").write_text(json.dumps(kept))
        with tarfile.open(Path(__file__).parents[1] / f"states/{FORMAT}-forest.tar.xz", "x:xz") as archive:
            archive.add(project.folder, ".")


if __name__ == "__main__":
    main()
