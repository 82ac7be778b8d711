"""The `[sources.NAME]` tables."""

from typing import Annotated, Literal

from pydantic import Field

from tilewatchd.config.fields import Location, Seconds, Table, Url


class _Source(Table):
    poll: Seconds = 3600.0
    keep_removed: bool = False


class FolderSource(_Source):
    kind: Literal["folder"]
    path: Location
    poll: Seconds = 60.0


class Catalog(_Source):
    """What every remote source has."""

    url: Url
    collections: dict[str, str] = Field(default_factory=dict)
    connections: int = Field(4, ge=1, le=32)
    timeout: Seconds = 60.0
    audit: Seconds = 7 * 86_400.0


class EarthdataSource(Catalog):
    kind: Literal["earthdata"]
    url: Url = "https://cmr.earthdata.nasa.gov/search"


class StacSource(Catalog):
    kind: Literal["stac"]
    rescan: Seconds = 30 * 86_400.0


SourceSettings = Annotated[FolderSource | EarthdataSource | StacSource, Field(discriminator="kind")]
