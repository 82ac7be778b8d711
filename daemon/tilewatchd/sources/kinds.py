"""The table of source kinds, and the STAC services that each have their own way to download."""

import threading
from concurrent.futures import Executor
from dataclasses import replace
from functools import cache, partial
from typing import Any

from tilewatch.granules.product import Product
from tilewatchd.config import sources
from tilewatchd.config.loading import Config
from tilewatchd.config.sources import CopernicusSource, PlanetaryComputerSource, StacSource
from tilewatchd.sources.earthdata import Earthdata
from tilewatchd.sources.folder import Folder
from tilewatchd.sources.logins import copernicus, earthdata, planetary
from tilewatchd.sources.logins.login import FixedToken, Hosts, Keeper, login_address
from tilewatchd.sources.source import Source
from tilewatchd.sources.stac import Stac
from tilewatchd.sources.transport import Pace, Transport, public
from tilewatchd.sources.usgs import Usgs
from tilewatchd.store.granules import Entry

_COPERNICUS_CONNECTIONS = 4  # the most that the service allows an account
_COPERNICUS_PACE = 0.25  # seconds between searches, of which it allows about five a second


class AnyStac(Stac):
    """NASA's CMR-STAC is known by its address, or by a `login_url`."""

    def __init__(self, settings: StacSource, stop: threading.Event) -> None:
        hosts = Hosts((), [settings.url, *settings.trusted_hosts])
        super().__init__(
            settings, stop, FixedToken(settings.token_env, hosts) if settings.token_env else None
        )
        if settings.login_url or settings.url in Hosts(earthdata.DOMAINS):
            plain = Transport(settings.timeout, stop)
            login = earthdata.EarthdataLogin(plain, self.url, settings.login_url, settings.trusted_hosts)
            self.downloads = Transport(settings.timeout, stop, login)


class Copernicus(Stac):
    def __init__(self, settings: CopernicusSource, stop: threading.Event) -> None:
        super().__init__(settings, stop)
        url = login_address(settings.login_url, self.url, copernicus.DOMAINS, copernicus.LOGIN_URL)
        keeper, self.quota, self.transport.pace = _copernicus_account(url, stop)
        hosts = Hosts(copernicus.DOMAINS, [self.url, *settings.trusted_hosts])
        self.downloads = Transport(settings.timeout, stop, copernicus.CopernicusLogin(keeper, hosts))


@cache
def _copernicus_account(url: str, stop: threading.Event) -> tuple[Keeper, threading.Semaphore, Pace]:
    """The quotas are the account's, so every source of one daemon shares them, and a token."""
    keeper = Keeper(partial(copernicus.obtain, Transport(60, stop), url))
    return keeper, threading.Semaphore(_COPERNICUS_CONNECTIONS), Pace(_COPERNICUS_PACE)


class PlanetaryComputer(Stac):
    def __init__(self, settings: PlanetaryComputerSource, stop: threading.Event) -> None:
        super().__init__(settings, stop)
        url = login_address(settings.login_url, self.url, planetary.DOMAINS, planetary.LOGIN_URL)
        login = planetary.PlanetaryLogin(self.transport, url, Hosts((), [self.url, *settings.trusted_hosts]))
        self.downloads = Transport(settings.timeout, stop, login)

    def _entry(self, item: Any, product: Product, base: str) -> Entry:
        """A signature that an item comes with would have expired by the time of its download."""
        entry = super()._entry(item, product, base)
        return replace(entry, assets=tuple(replace(each, href=public(each.href)) for each in entry.assets))


def open_source(config: Config, name: str, stop: threading.Event, workers: Executor) -> Source:
    match settings := config.sources[name]:
        case sources.FolderSource():
            return Folder(
                settings, config.tiles_of(name), config.state_dir, config.compute.workers + 1, workers
            )
        case sources.EarthdataSource():
            return Earthdata(settings, stop)
        case sources.StacSource():
            return AnyStac(settings, stop)
        case sources.UsgsSource():
            return Usgs(settings, stop)
        case sources.CopernicusSource():
            return Copernicus(settings, stop)
        case sources.EarthSearchSource():
            return Stac(settings, stop)
        case sources.PlanetaryComputerSource():
            return PlanetaryComputer(settings, stop)
