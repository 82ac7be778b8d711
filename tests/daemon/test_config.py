"""A bad config is refused with its cause and remedy."""

import pytest

from kit.granules import FOLDER

TILE = '[tiles.t]\nsource = "s"\nproducts = ["MOD09GA"]\n'
NASA = '[sources.s]\nkind = "earthdata"\nurl = "http://127.0.0.1:9"\n'


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (FOLDER + TILE + 'perod = "8d"', 'tiles.t: unknown key "perod": did you mean "period"?'),
        (
            FOLDER + TILE + "[tiles.t.screening]\nbnad = 1",
            'tiles.t.screening: unknown key "bnad": did you mean "band"?',
        ),
        (FOLDER + TILE + "composite.max_view_zenith = 30", 'needs method = "mvc"'),
        (FOLDER + TILE + 'composite.priority = "water"', 'needs method = "sac"'),
        (FOLDER + TILE + 'period = "7d"', 'unknown period "7d"'),
        (FOLDER + TILE + 'variables = ["nvdi"]', 'did you mean "ndvi"?'),
        (FOLDER + TILE + 'variables = ["lst_day"]', 'its bands do not give "lst_day"'),
        (FOLDER + TILE + 'start = "31/01/2020"', "write it year first"),
        (FOLDER + TILE + "start = 2021-01-01\nend = 2020-01-01", "is before start"),
        (FOLDER + TILE + "bbox = [3, 40, 1, 42]", "corners swapped"),
        (FOLDER + TILE + "bbox = [1, 42, 3, 40]", "corners swapped"),
        (FOLDER + TILE + "bbox = [1, 40, 3]", "tiles.t.bbox: it has too few values"),
        (FOLDER + TILE + 'area = "gone.geojson"', "cannot read"),
        (FOLDER + TILE + 'crs = "utm"', "is not a coordinate system"),
        (FOLDER + TILE.replace("09GA", "9GA"), 'did you mean "MOD09GA"?'),
        (FOLDER + TILE.replace('"s"', '"ss"'), 'unknown source "ss": did you mean "s"?'),
        (FOLDER + TILE.replace("tiles.t", 'tiles."../t"'), "becomes a folder's"),
        (FOLDER + 'poll = "often"\n' + TILE, "sources.s.poll: 'often' is not a length of time"),
        (FOLDER.replace('"folder"', '"foldr"') + TILE, 'unknown kind "foldr": did you mean "folder"?'),
        ('[sources.s]\nkind = "stac"\n' + TILE, 'sources.s: the key "url" is missing'),
        (NASA + 'password = "hunter2"\n' + TILE, "secrets come from the environment"),
        (NASA + TILE, "add bbox or area"),
        (NASA + TILE + "bbox = [1, 40, 3, 42]", "add start"),
        (
            NASA + TILE + "bbox = [-60, -40, 60, 42]\nstart = 2020-01-01",
            "the limit is as many as 10,980 x 10,980",
        ),
        (FOLDER, "names no place to watch"),
        ("[tiles", "is not valid TOML"),
    ],
)
def test_a_fault_is_named_and_nothing_is_started(project, text, words):
    result = project.configure(text).invoke("run", "--once")
    assert (result.exit_code, result.stdout) == (2, "")
    assert words in result.stderr
    assert "hunter2" not in result.stderr
    assert not project.state.exists()


def test_a_missing_config_or_tile_is_a_usage_error(project):
    assert "does not exist" in project.invoke("status").stderr
    result = project.configure(FOLDER, TILE).invoke("images", "tt")
    assert (result.exit_code, result.stderr) == (2, 'Error: unknown tile "tt": did you mean "t"?\n')
