"""What a stage or a product declares of itself is so."""

import json

from kit import output_table, stage_results
from kit.project import bands_of
from tilewatch.outputs import OUTPUTS
from tilewatchd.config.loading import load_config
from tilewatchd.planning.stage import View
from tilewatchd.queries.tiles import stored_view
from tilewatchd.stages import pipeline, radar
from tilewatchd.store.state import read_state


def test_what_stages_and_products_declare_is_so(tmp_path, data, monkeypatch):
    """In one test, since the tiles take long to make."""
    made = stage_results.run(tmp_path, data)
    check_versions(made)
    check_products(made[0])
    check_needs(made[0], monkeypatch)


def check_versions(made):
    recorded = json.loads(stage_results.RECORD.read_text())
    found = stage_results.summary(made)
    tile = load_config(made[0].config).tile("t")
    assert [name for name, own in found.items() if len(own) == 1] == [], "these made nothing to compare"
    assert stage_results.unversioned(recorded, found, tile) == [], (
        "their results changed: raise their versions"
    )
    remedy = "run `python -m kit.stage_results` in tests/"
    assert stage_results.differing(recorded, found) == set(), remedy
    assert [e["version"] for e in recorded.values()] == [e["version"] for e in found.values()], remedy
    found["gapfill"]["simulated sd"][1] *= 1.01
    assert stage_results.unversioned(recorded, found, tile) == ["gapfill"]


def check_products(made):
    folder = made.state / "products/t"
    files = [e for e in folder.glob("*/**/*.*") if e.parent.name not in ("views", "stac")]
    assert len(files) > 100
    for path in files:
        name = path.relative_to(folder).as_posix()
        (output,) = (each for each in OUTPUTS if each.subject_of(name) is not None)
        if output.bands:
            declared = [each.name for each in output.bands if each.name != "class"]
            assert list(bands_of(path))[-len(declared) :] == declared, name


def check_needs(made, monkeypatch):
    read, every = set(), set()
    for name in ("results", "follows"):
        ask = getattr(View, name)
        monkeypatch.setattr(
            View, name, lambda view, stage, *rest, ask=ask: read.add(stage) or ask(view, stage, *rest)
        )
    with read_state(made.state) as state:
        for stage in (each for each in pipeline.STAGES if each is not radar.STAGE):  # which reads no stage
            view = stored_view(state, load_config(made.config).tile("t"))
            read.clear()
            for year in [[each] for each in view.years()] if stage.yearly else [[]]:
                list(stage.plan(view, *year))
            assert read <= {each.name for each in pipeline.leading_to([stage], view.tile)}, stage.name
            every |= read
    assert len(every) > len(pipeline.STAGES) / 2


def test_the_manuals_table_of_products_is_their_declarations():
    assert output_table.table() in output_table.PAGE.read_text(), "run `python -m kit.output_table` in tests/"
