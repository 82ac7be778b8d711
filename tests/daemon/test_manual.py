"""The README's and the manual's examples, typed into a shell as they stand.

The only changes put loopback in place of each service, the test's folder in place of the system's, and one
worker in place of several, since starting them is much of what these tests cost.
"""

import datetime as dt
import os
import re
import shlex
import socket
import subprocess
from pathlib import Path

import netCDF4
import numpy as np
import pytest
import requests
from rasterio.warp import transform
from shapely import Point
from shapely.geometry import shape

from kit.catalogs import StacApi
from kit.granules import FOLDER, MODIS_TILE, START, holding, viirs_holding, write_tiff
from kit.nasa import Nasa
from kit.project import INSTALLED, Project, bands_of, eventually
from kit.servers import Reply
from tilewatchd.config.loading import load_config, parse_config

ROOT = Path(__file__).parents[2]
PAGES = {path.name: path for path in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")))}
BLOCKS = [
    (language, text)
    for path in PAGES.values()
    for language, text in re.findall(r"^```(\w*)\n(.*?)^```", path.read_text(), re.MULTILINE | re.DOTALL)
]
# `.ci/run` and `.ci/wheel` do what these two do.
RUN_BY_CI = "make demo", "python3 -m venv ~"
COMMANDS = {text for language, text in BLOCKS if language == "sh" and not text.startswith(RUN_BY_CI)}
TUTORIAL = {text for text in COMMANDS if text in PAGES["tutorial.md"].read_text()}
PAPERS = {text for text in COMMANDS if text in PAGES["papers.md"].read_text()}  # see test_papers.py


def block(words):
    (text,) = (text for _, text in BLOCKS if words in text)
    return text


class Shell:
    """After each `init`, the sources' tables get the lines that `addresses` has for their kind."""

    def __init__(self, folder, proxy, addresses):
        self.folder, self.typed = folder, set()
        edits = [f's|^kind = "{kind}"$|& # on loopback\\n{lines}|' for kind, lines in addresses.items()]
        edits.append('s|^state_dir = ".*"$|& # with one worker\\ncompute.workers = 1|')
        edit = f"sed -i -e {shlex.quote('; '.join(edits))} config.toml"
        self.preamble = f'set -e; tilewatch() {{ command tilewatch "$@"; [ "$1" != init ] || {edit}; }}\n'
        self.environment = {"PATH": f"{INSTALLED}:{os.environ['PATH']}", "https_proxy": proxy}

    def type(self, words, edit=lambda text: text):
        self.typed.add(text := block(words))
        result = subprocess.run(
            ["bash", "-c", self.preamble + edit(text)],
            cwd=self.folder,
            env=os.environ | self.environment,
            capture_output=True,
            text=True,
        )
        assert result.returncode == 0, result.stdout + result.stderr
        return result.stdout


def sentinel_catalog(web, folder, lon, lat, days, cleared=dt.date.max):
    """4 km of forest around a point. From the day `cleared` on, its middle 160 m are bare."""
    api, zone = StacApi(web, "sentinel-2-l2a", page=100), int(lon + 180) // 6 + 1
    crs = f"EPSG:{32600 + zone}"
    (x,), (y,) = transform("EPSG:4326", crs, [lon], [lat])
    ground = np.random.default_rng(0).integers(0, 200, (100, 100))
    for day in days:
        layers = {"B04": 1500 + ground, "B08": 4000 + ground, "SCL": np.full_like(ground, 4)}
        if day >= cleared:
            layers["B04"][48:52, 48:52] = 3000
        files = {}
        for name, values in layers.items():
            path = folder / f"{day}-{name}.tif"
            write_tiff(path, values.astype("uint16"), x - 2000, y + 2000, 40, crs)
            files[name] = path.name, path.read_bytes()
        name = f"S2A_T{zone}TBG_{day:%Y%m%d}T103000_L2A"
        api.add_item(name, day, files, **{"s2:processing_baseline": "05.11"})
    return api


def export_romania(data, folder):
    with netCDF4.Dataset(next((data / "s2-cube-romania").glob("*10m.nc"))) as file:
        for step, day in list(enumerate(netCDF4.num2date(file["time"][:], file["time"].units)))[40:43]:
            bands = np.ma.stack([file[name][step] for name in ("B4", "B8")]).filled(0)
            write_tiff(
                folder / f"{day.strftime('%Y%m%d')}.tif", bands, 5271980, 2533000, 10, "EPSG:3035", nodata=0
            )


def see_the_dashboard(shell, project):
    with socket.create_server(("127.0.0.1", 0)) as free:
        address = f"127.0.0.1:{free.getsockname()[1]}"
    project.configure(project.config.read_text(), f'[web]\nlisten = "{address}"')

    def answers():
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", int(address.split(":")[1]))) == 0

    with subprocess.Popen([INSTALLED / "tilewatch", "run"], cwd=project.folder) as daemon:
        try:
            eventually(answers)
            page = requests.get(f"http://{address}/tiles/my-tile").text
            own = re.findall(r'"\.\./(static/[^"]+)"', page)
            assert len(own) >= 2
            assert all(requests.get(f"http://{address}/{each}").ok for each in own)
            assert "red_mean" in shell.type("rio info", lambda text: text.replace("127.0.0.1:8750", address))
        finally:
            daemon.terminate()


def prepare_the_service(shell, root):
    """All but the lines that make a user, install, and call systemd."""

    def edit(text):
        (line,) = (each for each in text.splitlines() if " init " in each)
        return re.sub(r" (/etc|/var)", rf" {root}\1", line.replace("/opt/tilewatch/bin", str(INSTALLED)))

    shell.type("useradd", edit)
    unit = (ROOT / "systemd/tilewatch.service").read_text()
    config, state = (re.search(each, unit)[1] for each in (r"ExecStart=.* -c /(.*)", r"StateDirectory=(.*)"))
    assert load_config(root / config).state_dir == root / "var/lib" / state


def test_a_newcomer_follows_the_manual(tmp_path, web, data, mail_server):
    recent = [dt.datetime.now(dt.UTC).date() - dt.timedelta(back) for back in range(5, 10)]
    api = sentinel_catalog(web, tmp_path / "cogs", 0.09, 41.66, recent)
    nasa, outside = Nasa(web), web(lambda request: Reply(status=502))
    days = (holding((dt.date(2026, 6, 1) - START).days + number) for number in range(2))
    nasa.holdings = {each.name: each for each in (*days, viirs_holding(dt.date(2026, 6, 3)))}
    earthdata = "\\n".join(nasa.config[0].splitlines()[2:])
    shell = Shell(tmp_path, outside.url, {"planetary-computer": f'url = "{api.url}"', "earthdata": earthdata})

    maps = re.findall(r"^[\d-]+\.tif$", shell.type("mkdir my-watch"), re.MULTILINE)
    project = Project(tmp_path / "my-watch")
    shell.folder = project.folder
    ndvi = bands_of(project.state / "products/my-tile/filled/ndvi" / maps[-1])["value"]
    assert np.nanmedian(ndvi) == pytest.approx(0.25 / 0.37, abs=0.01)
    assert "observed" in shell.type("tilewatch series my-tile")

    # Two blocks end in the same lines, which are typed once for both tiles.
    ending = "tilewatch check\ntilewatch run --once\n"
    assert block("--product MOD09GA").endswith(ending)
    shell.type("--product MOD09GA", lambda text: text.removesuffix(ending))
    shell.environment |= dict(re.findall(r"(EARTHDATA_\w+)=(\w+)", block("--product MOD09GA")))
    export_romania(data, project.folder / "exports")
    assert "lies outside" not in shell.type("--folder exports")
    assert (len(project.dates("modis")), len(project.dates("field"))) == (3, 3)

    inbox, notifier = mail_server("starttls")
    server = "\n".join(re.findall(r"(?:host|port) = .*", notifier))
    project.configure(project.config.read_text(), re.sub("host = .*", server, block("[notify.team]")))
    shell.type("tilewatch notify team")
    assert [recipients for recipients, _ in inbox] == [["team@example.org"]]

    see_the_dashboard(shell, project)
    prepare_the_service(shell, tmp_path / "root")
    assert "Radar comes from earthdata" in shell.type("--name wet")
    assert shell.typed == COMMANDS - TUTORIAL - PAPERS


def test_the_tutorial_leads_from_a_place_to_a_map_and_an_alert(tmp_path, web):
    """On the fewest images that confirm a break: a year to learn from, and three of the clearing."""
    place, cleared = (22.152, 45.205), dt.date(2019, 6, 10)
    days = [cleared + dt.timedelta(days) for days in (-365, -275, -185, -95, -5, 0, 5, 10)]
    api, outside = (
        sentinel_catalog(web, tmp_path / "cogs", *place, days, cleared),
        web(lambda _: Reply(status=502)),
    )
    shell = Shell(tmp_path, outside.url, {"planetary-computer": f'url = "{api.url}"'})

    shell.type("mkdir forest-watch")
    shell.folder /= "forest-watch"
    assert "accepted" in shell.type("tilewatch images forest")
    assert shell.type("ls state/products/forest").count("2019-06-01.tif") == 2
    assert "NDVI fell" in shell.type("tilewatch alerts --kind break")
    (alert,) = Project(shell.folder).ask("alerts", "--kind", "break")
    assert (alert["state"], alert["date"]) == ("confirmed", str(cleared))
    assert shape(alert["geometry"]).contains(Point(place))
    assert shell.typed == TUTORIAL


@pytest.mark.parametrize("text", [text for language, text in BLOCKS if language == "toml"])
def test_each_piece_of_config_is_valid(text):
    assert parse_config("\n".join([FOLDER, MODIS_TILE, text]), Path("config.toml")).tiles


def test_each_link_leads_somewhere():
    for page in PAGES.values():
        for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
            target = page.parent / file if file else page
            assert target.exists(), f"{page.name}: {file}"
            if anchor:
                titles = re.findall(r"^#+ (.*)", target.read_text().lower(), re.MULTILINE)
                assert anchor in [re.sub(r"[^\w -]", "", each).replace(" ", "-") for each in titles], (
                    page.name
                )


@pytest.mark.skipif(
    "TILEWATCH_INSTALLED" not in os.environ, reason="it needs .ci/wheel, which leaves them out"
)
@pytest.mark.parametrize(
    ("table", "words", "remedy"),
    [
        ('[compute]\nscheduler = "tcp://127.0.0.1:1"', ["run", "--once"], "pip install 'dask[distributed]'"),
        ('[notify.chat]\nkind = "apprise"\nurl = "json://127.0.0.1:1"', ["notify"], "pip install apprise"),
    ],
)
def test_a_missing_extra_says_what_to_install(project, table, words, remedy):
    result = project.configure(FOLDER, MODIS_TILE, table).command(*words, installed=True)
    assert result.returncode
    assert remedy in result.stdout + result.stderr
