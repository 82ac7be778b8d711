"""A damaged file never gives a wrong result: it is made again, or else it is named."""

import shutil

import pytest

from kit import forest
from kit.project import Project

LAST = 30


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    """A forest before and after its last image."""
    after = Project(tmp_path_factory.mktemp("after")).configure(forest.SOURCE, forest.PRODUCT, forest.TILE)
    forest.plant(after.inbox, range(LAST))
    after.run()
    before = shutil.copytree(after.folder, tmp_path_factory.mktemp("before"), dirs_exist_ok=True)
    forest.plant(after.inbox, [LAST])
    after.run()
    return before, after


@pytest.fixture
def damaged(runs, tmp_path):
    """Gives the earlier forest, with zeros in the middle of some of its files, and the last image waiting."""

    def make(pattern):
        project = Project(shutil.copytree(runs[0], tmp_path / "copy"))
        project.run()
        project.spoilt = sorted(project.state.glob(pattern))[-2:]
        assert project.spoilt
        for path in project.spoilt:
            content = path.read_bytes()
            third = len(content) // 3
            path.write_bytes(content[:third] + bytes(third) + content[2 * third :])
        forest.plant(project.inbox, [LAST])
        return project

    return make


@pytest.mark.parametrize("pattern", ["work/t/series/**/*.layers", "observations/t/*/*.tif"])
def test_what_a_job_finds_damaged_is_made_again_before_it_is_used(runs, damaged, pattern):
    project = damaged(pattern)
    project.run()
    assert project.failures() == []
    assert (project.contents(), project.contents("work")) == (runs[1].contents(), runs[1].contents("work"))
    assert project.invoke("verify").exit_code == 0


def test_a_damaged_observation_whose_source_is_gone_is_named_and_kept(damaged):
    project = damaged("observations/t/*/*.tif")
    project.configure(forest.SOURCE, "keep_removed = true", forest.PRODUCT, forest.TILE)
    dates = [path.name[:10] for path in project.spoilt]
    for date in dates:
        (project.inbox / f"{date}.tif").unlink()
    project.run()
    told = "\n".join(project.failures())
    assert all(date in told for date in dates), told
    assert all(path.with_suffix(".damaged").exists() for path in project.spoilt)
    assert (project.invoke("prune", "t").exit_code, project.failures()) == (0, [])


@pytest.mark.parametrize(
    "name", ["records/t/alerts.json", "observations/t/recipes.json", "observations/t/2017/index.json"]
)
@pytest.mark.parametrize("fault", ["is missing", "is damaged"])
def test_verify_covers_the_records_that_recover_needs(runs, tmp_path, name, fault):
    project = Project(shutil.copytree(runs[1].folder, tmp_path / "copy"))
    path = project.state / name
    content = path.read_bytes()
    path.unlink()
    if fault == "is damaged":
        path.write_bytes(content[:-9])
    result = project.invoke("verify")
    assert (result.exit_code, f"{name} {fault}" in result.output) == (1, True), result.output
    project.invoke("verify", "--repair")
    assert (path.read_bytes(), project.invoke("verify").exit_code) == (content, 0)
