"""On the simulator: what is left of a gain difference at a handover, and when drift is found.

On the real Noatak points: how much greening Landsat's changes of sensor add.
"""

import json
import os
import tempfile
from dataclasses import replace
from pathlib import Path

from kit import landsat
from kit.measuring import quiet
from kit.project import Project
from kit.simulated import near_nadir, observe, tile
from tilewatchd.demo.landscape import Landscape
from tilewatchd.demo.sensor import Sensor

TERRA, AQUA = Sensor(), Sensor("MYD09GA", hour=13.5, gain=1.05)
OFF = ["composite", "rpv", "breaks"]


def handover(project, land):
    observe(project, land, TERRA, near_nadir(TERRA, 0, 550))
    observe(project, land, AQUA, near_nadir(AQUA, 550, 1100))
    project.configure(tile("MOD09GA", "MYD09GA", off=OFF)).run()
    lines = json.loads((project.state / "products/t/pia/corrections.json").read_text())["products"]["MYD09GA"]
    means = project.raster("pia/statistics.tif")
    left = {
        band: line["gain"] * AQUA.gain + line["offset"] / means[f"{band}_mean"][land.stable].mean() - 1
        for band, line in lines.items()
        if "gain" in line
    }
    print(
        f"handover of 5%, seed {land.seed}: left",
        ", ".join(f"{band} {each:+.2%}" for band, each in left.items()),
    )


def drift(project, land, rate):
    """With every second usable day, looked at every half year."""
    sensor, found = replace(TERRA, drift=rate), "never in 5 years"
    project.configure(tile(off=OFF))
    for half in range(6, 11):
        observe(
            project,
            land,
            sensor,
            near_nadir(sensor, 0 if half == 6 else 183 * (half - 1), 183 * half, step=2),
        )
        project.run()
        if project.ask("alerts"):
            found = f"after {half / 2} years"
            break
    print(f"drift of {rate:.0%} a year, seed {land.seed}: found {found}")


def greening(folder, data):
    scenes = {key: each for key, each in landsat.noatak(data).items() if landsat.is_clear(each[2]).any()}
    for title, satellites, setting in (
        ("Landsat 7 alone", [7], ""),
        ("all sensors, uncorrected", [5, 7, 8], "pia.harmonize = false"),
        ("all sensors", [5, 7, 8], ""),
    ):
        project = Project(folder / str(len(satellites)))
        if not any(project.inbox.iterdir()):
            for (satellite, day), layers in scenes.items():
                if satellite in satellites:
                    landsat.write_scene(project.inbox, satellite, day, *layers)
        project.configure(landsat.landsat_tile(), setting).run()
        slope = landsat.mean_slope(landsat.composited_ndvi(project))
        print(f"Noatak since 2000, {title}: NDVI {slope:+.4f} a year")


def main():
    quiet()
    if shared := os.environ.get("TILEWATCH_SHARED"):
        with tempfile.TemporaryDirectory() as name:
            greening(Path(name), Path(shared, "data"))
    else:
        print("Noatak is left out: set TILEWATCH_SHARED")
    for seed in (21, 22):
        land = Landscape((48, 48), seed)
        with tempfile.TemporaryDirectory() as name:
            handover(Project(Path(name, "handover")), land)
            for rate in (0.01, 0):
                drift(Project(Path(name, str(rate))), land, rate)


if __name__ == "__main__":
    main()
