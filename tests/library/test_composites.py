"""Which day each composite takes, and the indices."""

import numpy as np
import pytest

from tilewatch.compositing.methods import METHODS, Looks
from tilewatch.compositing.variables import VARIABLES, compute

NAMES = "blue", "green", "red", "nir", "swir1", "swir2"
SPECTRA = {
    "forest": (0.030, 0.060, 0.035, 0.36, 0.17, 0.07),
    "shaded": (0.022, 0.030, 0.012, 0.15, 0.07, 0.03),
    "hazy": (0.085, 0.110, 0.085, 0.39, 0.20, 0.10),
    "cloud": (0.55, 0.55, 0.55, 0.57, 0.42, 0.30),
    "water": (0.04, 0.04, 0.02, 0.01, 0.005, 0.003),
    "snow": (0.85, 0.84, 0.82, 0.74, 0.06, 0.04),
}


def compose(method, days, lst_day=None, **settings):
    bands = dict(zip(NAMES, np.array([SPECTRA[each] for each in days]).T[..., None], strict=True))
    bands |= {"lst_day": np.array(lst_day, float)[:, None]} if lst_day else {}
    made = METHODS[method].compose(Looks(bands, **settings))
    assert made.values["nir"].item() == SPECTRA[days[made.chosen.item()]][3], "the day's own values are kept"
    return days[made.chosen.item()], made.cover and made.cover.item()


def test_composites_reduce_the_clear_looks():
    red, nir = np.array([[0.1, 0.2, np.nan, 0.6], [0.3, 0.8, np.nan, 0.7]])[..., None]
    looks = Looks({"red": red, "nir": nir})
    results = {name: METHODS[name].compose(looks) for name in ("median", "mean", "mvc")}
    assert [each.values["red"].item() for each in results.values()] == pytest.approx([0.2, 0.3, 0.2])
    assert results["mvc"].chosen.item() == 1


def test_maximum_ndvi_falls_for_shadow_and_sac_and_tminb_do_not():
    days = ["cloud", "shaded", "hazy", "forest"]
    assert compose("mvc", days)[0] == "shaded"
    assert compose("sac", days) == ("forest", 1)
    assert compose("tminb", days, lst_day=[260, 291, 298, 300])[0] == "forest"
    assert (
        compose("mvc", days, view_zenith=np.array([[5], [50], [5], [5]]), max_view_zenith=30)[0] == "forest"
    )


def test_sacs_priority_can_be_changed_and_snow_needs_most_days():
    assert compose("sac", ["forest", "water", "cloud"])[1] == 1
    assert compose("sac", ["forest", "water", "cloud"], priority=["water"]) == ("water", 3)
    assert compose("sac", ["snow", "snow", "cloud"]) == ("snow", 4)
    assert compose("sac", ["snow", "cloud", "cloud"]) == ("cloud", 5)


def test_the_built_in_indices():
    forest = dict(zip(NAMES, np.array(SPECTRA["forest"]), strict=True))
    expected = {
        "ndvi": 0.8228,
        "evi": 0.6041,
        "ndwi": -0.7143,
        "ndmi": 0.3585,
        "nbr": 0.6744,
        "nbr2": 0.4167,
        "msavi2": 0.5607,
        "nirv2": 0.8228**2 * forest["nir"],
    }
    assert {
        name: float(compute(name, forest)) for name, each in VARIABLES.items() if each.formula
    } == pytest.approx(expected, abs=1e-4)
