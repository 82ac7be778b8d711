"""Of a COG or a JPEG 2000 file only a window is fetched, and it holds the file's own pixels."""

import threading

import numpy as np
import pytest
import rasterio.shutil

from kit.granules import write_tiff
from kit.servers import Reply, ranged
from tilewatch.granules.geotiff import open_raster
from tilewatchd.errors import SourceError
from tilewatchd.sources import earthdata
from tilewatchd.sources.download import download
from tilewatchd.sources.transport import Transport
from tilewatchd.store.granules import Asset

NOISE = np.random.default_rng(0).integers(0, 4000, (1024, 1024)).astype("uint16")


def fetch_windows(web, path, folder, *windows, answer=ranged):
    """Checks the pixels, and gives the server."""
    content, kind = path.read_bytes(), "JPEG 2000" if path.suffix == ".jp2" else "GeoTIFF"
    server, target = web(lambda request: answer(request, content)), folder / f"fetched{path.suffix}"
    with open_raster(path, kind) as whole:
        grids = [whole.layers[0].grid.crop(each) for each in windows]
        download(Transport(5, threading.Event()), Asset(f"{server.url}/a", target.name), target, grids)
        with open_raster(target, kind) as part:
            for each in windows:
                np.testing.assert_array_equal(part.layers[0].read(0, each), whole.layers[0].read(0, each))
    server.share = server.sent / len(content)
    return server


@pytest.mark.parametrize(
    ("options", "most"),
    [({}, 0.08), ({"predictor": 2}, 0.08), ({"nbits": 15}, 0.08), ({"compress": "lzw"}, 0.25)],
)
def test_a_deflated_block_is_fetched_only_down_to_the_tiles_last_row(web, tmp_path, options, most):
    path = write_tiff(tmp_path / "a.tif", NOISE, driver="COG", **{"compress": "deflate"} | options)
    assert fetch_windows(web, path, tmp_path, np.s_[530:600, 600:700]).share < most


def test_tiles_that_share_or_span_blocks_each_get_their_rows(web, tmp_path):
    path = write_tiff(tmp_path / "a.tif", NOISE, driver="COG", compress="deflate", blocksize=256)
    windows = np.s_[200:300, 200:300], np.s_[330:380, 300:400], np.s_[1000:1024, 0:9]
    assert fetch_windows(web, path, tmp_path, *windows).share < 0.3


@pytest.mark.parametrize("rows", [150, 250, 480])
def test_a_block_whose_bytes_are_all_at_its_top_is_fetched_further(web, tmp_path, rows):
    pixels = NOISE.copy()
    pixels[512 + 260 :] = 0  # the edge of a swath
    path = write_tiff(tmp_path / "a.tif", pixels, driver="COG", compress="deflate")
    assert fetch_windows(web, path, tmp_path, np.s_[520 : 512 + rows, 10:20]).share < 0.2


def test_a_real_cog(web, data, tmp_path):
    (path,) = data.glob("s2-l2a-cog-sahara/*/B04.tif")
    assert fetch_windows(web, path, tmp_path, np.s_[540:640, 600:700]).share < 0.1


@pytest.mark.parametrize("window", [np.s_[5:50, 5:50], np.s_[750:800, 950:1000], np.s_[1800:1830, 1800:1830]])
def test_a_real_sentinel_2_jp2(web, data, tmp_path, window):
    (path,) = data.glob("s2-l2a-safe-ireland/**/*B04_60m.jp2")
    assert fetch_windows(web, path, tmp_path, window).share < 0.1


@pytest.fixture
def jp2(tmp_path):
    tiles = {
        "driver": "JP2OpenJPEG",
        "reversible": True,
        "quality": 100,
        "blockxsize": 128,
        "blockysize": 128,
    }
    return lambda **options: write_tiff(tmp_path / "a.jp2", NOISE[:512, :512], **tiles, **options)


def test_a_jp2_that_lists_its_tiles_takes_two_requests(web, tmp_path, jp2):
    server = fetch_windows(web, jp2(tlm=True), tmp_path, np.s_[300:350, 300:350])
    assert (len(server.requests), server.share < 0.15) == (2, True)


def ignoring(request, content):
    return content


def refusing(request, content):
    return Reply(status=501) if request.headers["Range"] else content


def tiring(request, content):
    return ranged(request, content) if request.headers["Range"].startswith("bytes=0-") else content


@pytest.mark.parametrize("answer", [ignoring, refusing, tiring])
def test_a_jp2_comes_whole_from_a_server_that_takes_no_ranges(web, tmp_path, jp2, answer):
    fetch_windows(web, path := jp2(), tmp_path, np.s_[300:350, 300:350], answer=answer)
    assert (tmp_path / "fetched.jp2").read_bytes() == path.read_bytes()


def test_a_jp2_whose_tiles_are_in_several_pieces_comes_whole(web, tmp_path, jp2):
    path = jp2(tileparts="RESOLUTIONS", progression="RLCP", resolutions=3)
    assert fetch_windows(web, path, tmp_path, np.s_[300:350, 300:350]).share >= 1


def test_a_cog_comes_with_its_mask_band(web, tmp_path):
    with rasterio.open(plain := write_tiff(tmp_path / "plain.tif", NOISE), "r+") as file:
        file.write_mask(NOISE > 100)
    rasterio.shutil.copy(plain, tmp_path / "a.tif", driver="COG", compress="deflate")
    fetch_windows(web, tmp_path / "a.tif", tmp_path, np.s_[530:600, 600:700])
    with rasterio.open(tmp_path / "fetched.tif") as file:
        mask = file.read_masks(1, window=((530, 600), (600, 700)))
    np.testing.assert_array_equal(mask > 0, NOISE[530:600, 600:700] > 100)


@pytest.mark.parametrize(
    ("record", "refused"),
    [
        ({"Name": "a.hdf", "SizeInBytes": 1004}, False),
        ({"Name": "a.hdf", "SizeInBytes": 1005}, True),
        ({"Name": "a.hdf", "Size": 1 / 1024, "SizeUnit": "MB"}, False),  # rounded to a kilobyte
        ({"Name": "Not provided", "SizeInBytes": 900_000}, False),  # with a picture and the metadata
        ({"Name": "Not provided", "SizeInBytes": 1000}, False),
        ({"Name": "Not provided", "SizeInBytes": 90_000_000}, True),
        ({"Name": "b.zip", "SizeInBytes": 90_000_000, "Checksum": {"Algorithm": "MD5", "Value": "0"}}, False),
    ],
)
def test_cmrs_size_is_advisory_unless_it_is_the_files_own(web, tmp_path, record, refused):
    server = web(lambda request: b"\x0e\x03\x13\x01" + bytes(1000))
    asset = earthdata._asset(f"{server.url}/a.hdf", [record], 1)
    try:
        download(Transport(5, threading.Event()), asset, tmp_path / "a.hdf", [])
    except SourceError as error:
        assert refused and "the catalog lists" in str(error)
    else:
        assert not refused
