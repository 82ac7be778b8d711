"""Agreement with what other software, and the screening paper, computed."""

import csv
import json

import numpy as np
import pytest
import rasterio

from tilewatch import empirical_variogram, fit_variogram, invert_rpv, mann_kendall, rpv
from tilewatch.gapfill.spline import fit_spline
from tilewatch.screening.paper import interval


@pytest.fixture
def results(data):
    return data / "reference-results"


def table(path):
    return np.genfromtxt(path, delimiter=",", names=True, dtype=None, encoding="utf-8")


def test_intervals_are_those_of_the_papers_table_1(results):
    with (results / "pesquer2019_table1.csv").open() as file:
        rows = list(csv.reader(file))[1:]
    differing = set()
    for band, parameter, *numbers in rows:
        *values, lower, upper = map(float, numbers)
        # The inputs are printed to two decimals, or to whole metres.
        if not np.allclose(interval(values), (lower, upper), atol=3 if parameter == "range" else 0.025):
            differing.add(f"{band} {parameter}")
    assert len(rows) == 24
    assert differing == {"B04 sill", "B06 range"}, "only these two do not follow from their printed values"


@pytest.mark.parametrize("band", range(6))
def test_variograms_and_their_fits_are_gstats(results, data, band):
    theirs = json.loads((results / "navarre_variogram_gstat.json").read_text())["bands"][band]
    with rasterio.open(data / "navarre/ex.ndvi.navarre.tif") as file:
        ours = empirical_variogram(file.read(band + 1), file.res, 45_000, 15)
    assert ours.pairs.tolist() == theirs["np"]
    np.testing.assert_allclose(ours.lag, theirs["dist"], rtol=1e-8)
    np.testing.assert_allclose(ours.gamma, theirs["gamma"], rtol=1e-8)
    fit, expected = fit_variogram(ours), theirs["fit"]
    assert fit.nugget == pytest.approx(expected["nugget"], abs=2e-5)
    assert (fit.sill, fit.range) == pytest.approx((expected["psill"], 3 * expected["range"]), rel=0.01)


def test_rpv_is_eradiates(results):
    rows = table(results / "rpv_eradiate.csv")
    rows = rows[rows["rho_c"] == rows["rho_0"]]
    ours = rpv(*(rows[name] for name in ("rho_0", "k", "theta", "sza_deg", "vza_deg", "raa_deg")))
    assert len(rows) > 100
    np.testing.assert_allclose(ours, rows["brf"], rtol=1e-12)


@pytest.mark.parametrize("smoothing", [0, 5])
def test_splines_are_those_of_fields(results, smoothing):
    train, test = (table(results / f"navarre_tps_{name}.csv") for name in ("train", "test"))
    spline = fit_spline(np.column_stack([train["x"], train["y"]]), train["ndvi"], smoothing)
    predicted = spline(test["x"], test["y"])
    np.testing.assert_allclose(predicted, test[f"pred_lambda{smoothing}"], atol=1e-6)
    if smoothing:
        theirs = json.loads((results / "navarre_tps_fields.json").read_text())
        assert spline.degrees_of_freedom == pytest.approx(theirs["eff_df_lambda5"])


@pytest.mark.parametrize(
    ("name", "file", "column"),
    [("nile", "reference-results/nile.csv", "flow"), ("harvest", "bfast-series/harvest.csv", "ndvi")],
)
def test_mann_kendall_is_pymannkendalls(results, data, name, file, column):
    theirs = json.loads((results / "mannkendall_pymannkendall.json").read_text())[name]["original_test"]
    values = table(data / file)[column]
    ours = mann_kendall(values, np.arange(len(values)))
    for statistic in ("s", "z", "p", "slope"):
        assert getattr(ours, statistic) == pytest.approx(theirs[statistic], rel=1e-9, abs=1e-15)


def test_rpv_explains_a_real_desert_series(data):
    rows = np.genfromtxt(
        data / "mod09ga-daily-fluxnet/US-Cop_MODOCGA_MOD09GA1km.csv",
        delimiter=",",
        names=True,
        usecols=range(45),
    )
    rows = rows[(rows["YY"] == 2010) & np.isin(rows["MM"], (6, 7)) & np.isfinite(rows["state_1km"])]
    rows = rows[rows["state_1km"].astype(int) & 0b10_0111_0000_0111 == 0]
    red = rows["sur_refl_b01"] / 1e4
    angles = (
        np.array([rows["SolarZenith"], rows["SensorZenith"], rows["SensorAzimuth"] - rows["SolarAzimuth"]])
        / 100
    )
    fit = invert_rpv(red, *angles)
    assert (fit.rho, fit.k, fit.theta) == pytest.approx((0.089, 0.815, -0.149), abs=0.012)
    assert np.sqrt(np.mean((rpv(fit.rho, fit.k, fit.theta, *angles) - red) ** 2)) < 0.3 * red.std()
