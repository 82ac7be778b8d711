"""MISR series from CSV, and from synthetic granules in the layout that docs/sources.md cites."""

import netCDF4
import numpy as np
import pytest
from pyhdf.SD import SD, SDC
from structlog.testing import capture_logs

from tilewatch import GranuleError, rpv
from tilewatchd.analyses.misr import read_series
from tilewatchd.errors import ConfigError

HEAD = "date,place,band,rho,k,theta,cost\n"
ROW = "2010-03-05,Skukuza,red,0.05,0.8,-0.1,3.5\n"

BANDS = ("blue", "green", "red", "nir")
TRUTH = np.array([[0.1, 0.7, -0.2], [0.15, 0.9, -0.05], [0.2, 0.65, -0.18], [0.35, 0.85, 0.02]])
VIEW = np.array([70.5, 60, 45.6, 26.1, 3, 26.1, 45.6, 60, 70.5])
# Compass bearings from the ground to the sun and to each camera.
SUN, TO_SUN, TO_CAMERA = 40, 35, np.array([12, 12, 13, 14, 100, 190, 191, 192, 192])
STEP, PIXEL = 0.01, (37, 6)
POINT = (31 + STEP * PIXEL[1] + 0.003, -25 - STEP * PIXEL[0] - 0.003)
BRF = "1.1_KM_PRODUCTS/Bidirectional_Reflectance_Factor"
GEOMETRY = "4.4_KM_PRODUCTS/GEOMETRY"


def table(folder, text, name="series.csv", encoding="utf-8"):
    (folder / name).write_text(text, encoding=encoding)
    return folder / name


def values(series):
    return np.array([series.rho, series.k, series.theta, series.cost]).T


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        (HEAD + ROW + ROW, "utf-8-sig"),
        ("Site;Day;Channel;Rho_0;K;Θ;J\nSkukuza;2010/3/5;672 nm;0,05;0,8;-0,1;3,5\n", "utf-16"),
        ("Export\n\n" + (HEAD + ROW.replace("red", "RedBand")).replace(",", "\t"), "utf-8"),
        ("time,name," + HEAD + "08:15,first," + ROW, "utf-8"),
    ],
)
def test_csv_forms(tmp_path, text, encoding):
    found = read_series([table(tmp_path, text, encoding=encoding)], None)
    assert list(found) == [("Skukuza", "red")]
    assert values(found["Skukuza", "red"]).tolist() == [[0.05, 0.8, -0.1, 3.5]]
    assert found["Skukuza", "red"].dates.astype(str).tolist() == ["2010-03-05"]


def test_spellings_of_one_place_make_one_series(tmp_path):
    names = ["São Tomé", "Sa\u0303o Tome\u0301", "SÃO  TOMÉ.", "\uff33ão\xa0Tomé"]
    rows = [f"2010-03-0{day},{name},red,0.05,0.8,-0.1,1\n" for day, name in enumerate(names, 1)]
    found = read_series([table(tmp_path, HEAD + "".join(rows))], None)
    assert {key: len(series.dates) for key, series in found.items()} == {("São Tomé", "red"): 4}


def test_files_are_merged_in_order_of_date_with_fills_missing(tmp_path):
    earlier = "2009-01-02,Skukuza,Red,-9999.0,NA,9.97e36,\n"
    other = table(tmp_path, HEAD + earlier * 2 + ROW.replace("red", "near-infrared"), "other.csv")
    found = read_series([table(tmp_path, HEAD + ROW), other], None)
    assert set(found) == {("Skukuza", "red"), ("Skukuza", "nir")}
    assert found["Skukuza", "red"].dates.astype(str).tolist() == ["2009-01-02", "2010-03-05"]
    np.testing.assert_equal(values(found["Skukuza", "red"]), [[np.nan] * 4, [0.05, 0.8, -0.1, 3.5]])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (HEAD + ROW + ROW.replace("0.8", "0.9"), "line 3: .* other values in .*line 2"),
        (HEAD + ROW.replace("red", "2"), "line 2: unknown band '2'"),
        (HEAD + ROW.replace("2010-03-05", "05/03/2010"), "line 2: .* year first"),
        (HEAD.replace(",cost", "") + ROW, "lacks cost"),
        ("site," + HEAD.replace("place", "pixel") + "a," + ROW, r"place twice \(site, pixel\)"),
    ],
)
def test_csv_refusals(tmp_path, text, message):
    with pytest.raises(ConfigError, match=message):
        read_series([table(tmp_path, text)], None)


def add(group, name, data, dimensions=("X_Dim", "Y_Dim")):
    variable = group.createVariable(name, "f8", dimensions, fill_value=-9999)
    variable[:] = np.broadcast_to(data, variable.shape)
    return variable


def add_grid(file, name, factor, west, bands):
    group = file.createGroup(name)
    x, y = ((np.arange(cells // factor) + 0.5) * factor - 0.5 for cells in (48, 12))
    for axis, size in {"X_Dim": len(x), "Y_Dim": len(y), "Band_Dim": bands, "Camera_Dim": 9}.items():
        group.createDimension(axis, size)
    add(group, "X_Dim", 2e7 + 1100 * x, ("X_Dim",))
    add(group, "Latitude", -25 - STEP * x[:, None])[0] = np.ma.masked
    add(group, "Longitude", (west + STEP * y + 180) % 360 - 180)
    add(group, "Time", 10 * x, ("X_Dim",)).units = "seconds since 2012-10-02T23:55:00.123456Z"
    return group


def add_angles(group):
    """Only the cell over PIXEL has the true sun. Azimuths are those of the photons' travel."""
    sun, view = np.radians(SUN), np.radians(VIEW)
    cosine = np.cos(sun) * np.cos(view) + np.sin(sun) * np.sin(view) * np.cos(np.radians(TO_CAMERA - TO_SUN))
    add(group, "Solar_Zenith_Angle", 10)[PIXEL[0] // 4, PIXEL[1] // 4] = SUN
    add(group, "Solar_Azimuth_Angle", TO_SUN + 180)
    by_camera = {"View_Zenith": VIEW, "View_Azimuth": TO_CAMERA, "Scattering": np.degrees(np.arccos(-cosine))}
    for name, angle in by_camera.items():
        add(group, f"{name}_Angle", angle, ("X_Dim", "Y_Dim", "Camera_Dim"))


def granule(folder, west=31, bands=4, name="MISR_AM1_AS_LAND_P168_O068050_F08_0023.nc"):
    """Only PIXEL has reflectance."""
    with netCDF4.Dataset(folder / name, "w") as file:
        fine = add_grid(file, "1.1_KM_PRODUCTS", 1, west, bands)
        add_angles(add_grid(file, "4.4_KM_PRODUCTS", 4, west, bands).createGroup("GEOMETRY"))
        axes = ("X_Dim", "Y_Dim", "Band_Dim", "Camera_Dim")
        brf = fine.createVariable("Bidirectional_Reflectance_Factor", "u2", axes, fill_value=65533)
        brf.setncatts({"scale_factor": 4e-5, "add_offset": 0.01, "valid_range": np.array([0, 65532], "u2")})
        brf[PIXEL] = rpv(*TRUTH[:bands].T[..., None], SUN, VIEW, TO_CAMERA - TO_SUN)
    return folder / name


def assert_truth(found):
    assert [band for _, band in found] == list(BANDS)
    fitted = np.array([values(series)[0, :3] for series in found.values()])
    assert (np.abs(fitted - TRUTH) < [0.01, 0.03, 0.02]).all(), fitted


def test_nine_cameras_give_the_true_parameters_and_the_pixels_own_date(tmp_path):
    found = read_series([granule(tmp_path)], POINT)
    assert_truth(found)
    assert found["31.0630 -25.3730", "nir"].dates.astype(str).tolist() == ["2012-10-03"]


def test_the_nearest_pixel_may_lie_across_the_date_line(tmp_path):
    assert_truth(read_series([granule(tmp_path, west=179.938)], (-179.999, POINT[1])))


def test_looks_outside_the_valid_range_are_left_out(tmp_path):
    with netCDF4.Dataset(path := granule(tmp_path), "a") as file:
        file[BRF].set_auto_maskandscale(False)
        file[BRF][(*PIXEL, slice(None), 2)] = 65534
    assert_truth(read_series([path], POINT))


def test_a_pixel_with_no_retrieval_is_a_gap(tmp_path):
    found = read_series([granule(tmp_path)], (POINT[0] + STEP, POINT[1]))
    assert np.isnan([values(series)[0] for series in found.values()]).tolist() == [[True] * 4] * 4


def test_granules_that_miss_the_point(tmp_path):
    far = granule(tmp_path, west=40, name="far.nc")
    with capture_logs() as logged:
        assert_truth(read_series([far, granule(tmp_path)], POINT))
    assert [entry["file"] for entry in logged] == [str(far)]
    with pytest.raises(ConfigError, match="no granule covers"):
        read_series([far], POINT)


@pytest.mark.parametrize("point", [None, (31, 125)])
def test_a_granule_needs_a_point(tmp_path, point):
    with pytest.raises(ConfigError, match="give --lon"):
        read_series([granule(tmp_path)], point)


def turn_the_sun(file):
    file[f"{GEOMETRY}/Solar_Azimuth_Angle"][:] = TO_SUN


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda file: file[BRF].delncattr("scale_factor"), "scale_factor is unknown"),
        (lambda file: file[BRF].delncattr("valid_range"), "valid_range is unknown"),
        (lambda file: file["1.1_KM_PRODUCTS/Time"].delncattr("units"), "date is unknown"),
        (lambda file: file["4.4_KM_PRODUCTS"].renameGroup("GEOMETRY", "OTHER"), f"has no {GEOMETRY}"),
        (turn_the_sun, "convention is unknown"),
    ],
)
def test_what_a_granule_does_not_state_is_refused(tmp_path, change, message):
    with netCDF4.Dataset(path := granule(tmp_path), "a") as file:
        change(file)
    with pytest.raises(GranuleError, match=f"{path.name}: .*{message}.* CSV"):
        read_series([path], POINT)


def test_a_subset_of_bands_is_refused(tmp_path):
    with pytest.raises(GranuleError, match=r"layout .* is unknown"):
        read_series([granule(tmp_path, bands=3)], POINT)


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("MISR_HR_RPV_2012-10-03_P168_O068050_B110_V2.02-0_SL.hdf", "fills of MISR-HR files"),
        ("MISR_AM1_AS_LAND_P129_O089469_F07_0022.hdf", "only MIL2ASLS version 3"),
    ],
)
def test_hdf4_is_refused_before_a_point_is_asked_for(tmp_path, name, message):
    SD(str(tmp_path / name), SDC.WRITE | SDC.CREATE).end()
    with pytest.raises(GranuleError, match=f"{message}.* CSV"):
        read_series([tmp_path / name], None)
