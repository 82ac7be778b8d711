import numpy as np
import pytest
from shapely.geometry import Point, shape

from kit.granules import FOLDER, NDVI_TILE, write_tiff

BASE = FOLDER, NDVI_TILE, 'period = "month"', "[tiles.t.gapfill]\nenabled = false"


def write_months(project, start, stop):
    """Of a tile whose top three rows in ten are cleared in 2015."""
    months = np.arange(start, stop, dtype="datetime64[M]").astype("datetime64[D]")
    cube = 0.8 + np.random.default_rng(0).normal(0, 0.01, (len(months), 10, 10))
    cube[months >= np.datetime64("2015-01-01"), :3] -= 0.45
    write_tiff(project.inbox / f"stack{len(months)}.tif", cube.astype("float32"), names=months)


def test_a_clearing_is_alerted_once_and_shown(project, tmp_path):
    write_months(project, "2012-01", "2017-03")
    project.configure(*BASE).run()
    (alert,) = (each for each in project.ask("alerts") if each["kind"] == "shift")
    assert alert["summary"] == (
        "Around January 2015, 30% of the tile (2.7 ha) moved to a lower NDVI class, "
        "mostly from above 0.7 to 0.2-0.5."
    )
    assert (alert["date"], alert["direction"]) == ("2015-01-01", "falling")
    assert (alert["hectares"], alert["change"]) == pytest.approx((2.7, -0.3), abs=0.01)
    assert shape(alert["geometry"]).contains(Point(3.0014, 41.5506))

    report = project.ask("changes", "t")
    assert report["methods"]["PELT"] == [each["date"] for each in report["shifts"]] == ["2015-01-01"]
    assert alert["confidence"] == round(len(report["agreed"][0]["methods"]) / 7, 2)
    assert "30% of the area" in project.invoke("changes", "t", "--plot", str(tmp_path / "a.png")).stdout
    assert (tmp_path / "a.png").read_bytes().startswith(b"\x89PNG")

    assert [(each["class"], each["date"], each["hectares"]) for each in report["classes"]] == [
        ("0.2-0.5", "2015-01-01", pytest.approx(2.7, abs=0.05)),
        ("above 0.7", "2015-01-01", pytest.approx(-2.7, abs=0.05)),
    ]
    areas, dated = (
        (project.state / f"products/t/shifts/ndvi-{name}.csv").read_text().splitlines()
        for name in ("areas", "changes")
    )
    # On its central meridian, UTM makes areas 0.08% too small.
    assert areas[36:38] == ["2014-12-01,0.0,0.0,0.0,9.01,0.0", "2015-01-01,0.0,2.7,0.0,6.31,0.0"]
    assert (len(report["areas"]), dated[1].startswith("0.2-0.5,2015-01-01,")) == (len(areas) - 1, True)

    write_months(project, "2017-03", "2017-06")
    jobs = project.run()
    assert (jobs.count("measure_shares"), jobs.count("find_shifts")) == (1, 1)
    assert [each["id"] for each in project.ask("alerts") if each["kind"] == "shift"] == [alert["id"]]


@pytest.mark.parametrize(
    ("setting", "reason"), [("", "5 whole years"), ("[tiles.t.shifts]\nenabled = false", "switched off")]
)
def test_it_says_why_it_is_off(project, setting, reason):
    write_months(project, "2012-01", "2012-04")
    project.configure(*BASE, setting).run()
    stages = {each["name"]: each for each in project.ask("status")["tiles"][0]["stages"]}
    assert reason in stages["shifts"]["reason"]
    result = project.invoke("changes", "t")
    assert (result.exit_code, "no class shares" in result.stderr) == (2, True)
