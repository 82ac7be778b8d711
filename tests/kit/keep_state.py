"""Adds the present format's state to tests/states.

Run `python -m kit.keep_state` in tests/, once for each format.
"""

import json
import shutil
import tarfile
import tempfile
from pathlib import Path

from kit.project import Project
from kit.simulated import FIRST, near_nadir, observe, tile
from tilewatchd.demo.landscape import Fire, Landscape
from tilewatchd.demo.sensor import Sensor
from tilewatchd.store.schema import FORMAT

SETTINGS = 'period = "year"\nbands = ["red", "nir"]\nrpv.window = "month"\n'


def main():
    sensor, fire = Sensor(cloudiness=0.05, blind_days=0), Fire(FIRST.replace(2021, 3), (0.5, 0.5), 0.3)
    with tempfile.TemporaryDirectory() as name:
        project = Project(Path(name, "project")).configure(tile(), SETTINGS)
        observe(project, Landscape((8, 8), 1, (fire,)), sensor, near_nadir(sensor, 0, 520, step=8))
        project.run()
        alerts = [each["id"] for each in project.ask("alerts")]
        assert alerts
        kept = {"dates": project.dates(), "alerts": alerts, "products": sorted(project.contents())}
        (project.folder / "expected.json").write_text(json.dumps(kept))
        shutil.rmtree(project.inbox)
        with tarfile.open(Path(__file__).parents[1] / f"states/{FORMAT}.tar.xz", "x:xz") as archive:
            archive.add(project.folder, ".")


if __name__ == "__main__":
    main()
