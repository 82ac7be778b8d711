"""The table of source kinds."""

import threading

from tilewatchd.config import sources
from tilewatchd.config.loading import Config
from tilewatchd.sources.earthdata import Earthdata
from tilewatchd.sources.folder import Folder
from tilewatchd.sources.services import AnyStac, Copernicus, PlanetaryComputer
from tilewatchd.sources.source import Source
from tilewatchd.sources.stac import Stac
from tilewatchd.sources.usgs import Usgs


def open_source(config: Config, name: str, stop: threading.Event) -> Source:
    match settings := config.sources[name]:
        case sources.FolderSource():
            return Folder(settings, config.state_dir, config.compute.workers + 1)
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
