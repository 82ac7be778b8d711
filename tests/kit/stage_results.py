"""A summary of what each stage makes of five tiles. `python -m kit.stage_results` records it anew.

Machines differ in their last digits, so the summary is of counts and sizes, and not of bytes.
"""

import json
import re
import sys
import tempfile
from collections import defaultdict
from pathlib import Path

import numpy as np

from kit import every_stage, farm, forest, radar, real
from kit.measuring import real_data
from kit.project import Project, bands_of
from tilewatchd.config.loading import load_config
from tilewatchd.queries.tiles import stored_view
from tilewatchd.stages import pipeline
from tilewatchd.store.layers import LayerFile
from tilewatchd.store.state import read_state

RECORD = Path(__file__).parents[1] / "stage_results.json"
_TOLERANCE = 2e-3  # a rounding can tip a pixel over a limit, or a value to the next step
_WORD = re.compile(r"\b[A-Za-z_]+\b")
_NUMBER = re.compile(r"(?<![\w.])-?\d+(?:\.\d+)?(?:e-?\d+)?(?![\w.])")


def run(folder, data):
    """A simulated tile with angles, two sensors and zones; Chile, for its drought; a felling; a farm;
    and a felling that only radar sees.
    """
    simulated = every_stage.project_in(folder / "simulated", (24, 24), 6)
    simulated.run()
    assert simulated.failures() == []
    settings = 'period = "month"\n' + real.only("composite", "shifts", "condition")
    felled = Project(folder / "forest")
    forest.plant(felled.inbox)
    felled.configure(forest.SOURCE, forest.PRODUCT, forest.TILE, real.only("composite", "breaks")).run()
    fields = farm.project_in(folder / "farm", farm.ZONES)
    fields.run()
    clouded = Project(folder / "radar")
    radar.plant(clouded.inbox, radar.pass_dates()[60::2])
    clouded.configure(forest.SOURCE, radar.PRODUCT, forest.TILE.replace("mine", "s1")).run()
    return simulated, real.watch(folder / "chile", data, "chile", settings), felled, fields, clouded


def summary(projects):
    """For each stage its version, and for each kind of number that it gives, their count and mean size."""
    found = {each.name: {"version": each.version} for each in pipeline.STAGES}
    for project in projects:
        with read_state(project.state) as state:
            view = stored_view(state, load_config(project.config).tile("t"))
            for stage, own in found.items():
                own |= {f"{project.folder.name} {kind}": size for kind, size in _sizes(view, stage).items()}
    return found


def _sizes(view, stage):
    found = defaultdict(list)
    for result in view.results(stage).values():
        found["value"].append(_numbers_in(result.text))
        found["words"].append(np.array([len(each) for each in _WORD.findall(result.text)], float))
        for name in result.files:
            for kind, values in _arrays(view.file(result, name).path):
                found[re.sub(r"[\d-]+", "#", kind)].append(np.ravel(values).astype(float))
    sizes = {}
    for kind, parts in sorted(found.items()):
        values = np.concatenate(parts)
        # On a scale of logarithms, so that a year or a count does not drown the reflectances beside it.
        values = np.log1p(np.abs(values[np.isfinite(values)]))
        if len(values):
            sizes[kind] = [len(values), float(f"{values.mean():.6g}")]
    return sizes


def _arrays(path):
    if path.suffix == ".tif":
        yield from bands_of(path).items()
    elif path.suffix == ".layers":
        for name in (file := LayerFile(path)).names:
            values = file.read(name)
            yield from (
                ((f"{name} {e}", values[e]) for e in values.dtype.names)
                if values.dtype.names
                else [(name, values.view("f4") if values.dtype.kind == "V" else values)]
            )
    elif path.suffix == ".npy":
        yield path.suffix, np.load(path)
    elif path.suffix == ".npz":
        yield from ((name, each) for name, each in np.load(path).items() if each.dtype.kind in "if")
    else:
        yield path.suffix, _numbers_in(path.read_text())


def _numbers_in(text):
    """Not those of a digest, which may chance to have only digits."""
    return np.array([each for each in _NUMBER.findall(text) if len(each) < 32], float)


def differing(recorded, found):
    def same(old, new):
        kinds = new.keys() - {"version"}
        return old.keys() == new.keys() and all(np.allclose(old[e], new[e], _TOLERANCE, 1e-6) for e in kinds)

    return {name for name in found if not same(recorded.get(name, {}), found[name])}


def unversioned(recorded, found, tile):
    """The stages whose results have changed, though neither their version nor any of their inputs has."""
    changed = differing(recorded, found)
    raised = {name for name in found if recorded.get(name, {}).get("version") != found[name]["version"]}
    before = {e.name: {own.name for own in pipeline.leading_to([e], tile)[:-1]} for e in pipeline.STAGES}
    return sorted(name for name in changed - raised if not before[name] & (changed | raised))


def _record():
    with tempfile.TemporaryDirectory() as folder:
        projects = run(Path(folder), real_data())
        found = summary(projects)
        tile = load_config(projects[0].config).tile("t")
    if RECORD.exists() and (names := unversioned(json.loads(RECORD.read_text()), found, tile)):
        sys.exit(f"first raise the version of {', '.join(names)}. If the tiles have changed, delete {RECORD}")
    lines = (f"{json.dumps(name)}: {json.dumps(own)}" for name, own in found.items())
    RECORD.write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    _record()
