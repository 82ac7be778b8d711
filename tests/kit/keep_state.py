"""Adds the present format's state to tests/states: a small forest with open alerts, and no source files.

Run `python -m kit.keep_state` in tests/, once for each format, with the release that writes that format.
"""

import json
import shutil
import tarfile
import tempfile
from pathlib import Path

from kit import forest
from kit.project import Project
from kit.servers import Web
from tilewatchd.store.schema import FORMAT


def main():
    receiver = Web(lambda request: b"")
    config = forest.SOURCE, "keep_removed = true", forest.PRODUCT, forest.TILE
    with tempfile.TemporaryDirectory() as name:
        project = Project(Path(name, "project")).configure(*config, forest.webhook(receiver.url))
        forest.plant(project.inbox)
        project.run()
        alerts = [each["id"] for each in project.ask("alerts") if each["state"] == "confirmed"]
        assert alerts and receiver.requests
        kept = {"dates": project.dates(), "alerts": alerts, "products": sorted(project.contents())}
        (project.folder / "expected.json").write_text(json.dumps(kept))
        shutil.rmtree(project.configure(*config).inbox)
        with tarfile.open(Path(__file__).parents[1] / f"states/{FORMAT}-forest.tar.xz", "x:xz") as archive:
            archive.add(project.folder, ".")


if __name__ == "__main__":
    main()
