"""Verdicts against labels: Romania's, and the simulator's truth in three climates."""

import csv
import datetime as dt
import tempfile
from functools import cache
from pathlib import Path

from kit.measuring import quiet, real_data
from kit.project import Project
from kit.simulated import FIRST, label, near_nadir, observe, scored, tile
from tilewatchd.demo.landscape import Fire, Landscape
from tilewatchd.demo.sensor import Sensor

OFF = ["composite", "pia", "rpv", "breaks"]
ROMANIA = """
    [products.s2]
    files = "*10m.nc"
    bands = { blue = "B2", red = "B4" }
    scale = 0.0001
    qa = { layer = "SCL", keep = [4, 5, 6, 7] }
"""


def compare(name, project, config, truth):
    for method in ("anomaly", "paper"):
        project.configure(config, f'screening.method = "{method}"').run()
        clean, rejected, dirty, accepted = scored(project.ask("images", "t"), truth)
        print(
            f"screening, {name}, {method}: {1 - (rejected + accepted) / (clean + dirty):.1%} right;"
            f" {rejected} of {clean} clean rejected, {accepted} of {dirty} contaminated accepted"
        )


def simulated(folder, seed, cloudiness):
    land, sensor = Landscape((64, 64), seed), Sensor(cloudiness=cloudiness, real_weather=True)
    project = Project(folder / str(seed))
    observe(project, land, sensor, near_nadir(sensor, 0, 730))
    truth = cache(lambda text: label(land, sensor, dt.date.fromisoformat(text)))
    compare(f"simulated, {cloudiness:.0%} cloud", project, tile(off=OFF), truth)


def fire(folder, share):
    sensor, start = Sensor(), FIRST + dt.timedelta(220)
    land, project = Landscape((64, 64), 20, (Fire(start, (0.5, 0.5), share),)), Project(folder / str(share))
    observe(project, land, sensor, near_nadir(sensor, 0, 320))
    project.configure(tile(off=OFF)).run()
    after = [each for each in project.ask("images", "t") if each["date"] >= str(start)]
    clean, rejected, _, _ = scored(after, lambda text: label(land, sensor, dt.date.fromisoformat(text)))
    print(f"screening, after a fire over {share:.0%}: {rejected} of {clean} clean rejected")


def main():
    quiet()
    cube = real_data() / "s2-cube-romania"
    with (cube / "labels.csv").open() as file:
        labels = {
            row["date"]: {"clean": True, "contaminated": False}.get(row["label"])
            for row in csv.DictReader(file)
        }
    with tempfile.TemporaryDirectory() as name:
        config = ROMANIA + tile("s2", off=OFF).replace("inbox", str(cube))
        compare("Romania", Project(Path(name, "real")), config, labels.get)
        for seed, cloudiness in ((11, 0.25), (12, 0.45), (13, 0.7)):
            simulated(Path(name), seed, cloudiness)
        for share in (0.02, 0.1, 0.4):
            fire(Path(name), share)


if __name__ == "__main__":
    main()
