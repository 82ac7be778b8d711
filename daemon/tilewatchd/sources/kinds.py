"""The table of source kinds."""

import threading

from tilewatchd.config.loading import Config
from tilewatchd.config.sources import EarthdataSource, FolderSource, StacSource
from tilewatchd.sources.earthdata import Earthdata
from tilewatchd.sources.folder import Folder
from tilewatchd.sources.source import Source
from tilewatchd.sources.stac import Stac


def open_source(config: Config, name: str, stop: threading.Event) -> Source:
    match settings := config.sources[name]:
        case FolderSource():
            return Folder(settings, config.state_dir, config.compute.workers + 1)
        case EarthdataSource():
            return Earthdata(settings, stop)
        case StacSource():
            return Stac(settings, stop)
