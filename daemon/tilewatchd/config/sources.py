"""The `[sources.NAME]` tables, and what each service offers."""

from collections.abc import Mapping
from typing import Annotated, ClassVar, Literal

from pydantic import Field

from tilewatch.granules.product import Product
from tilewatchd.config.fields import Listed, Location, Seconds, SecretName, Table, Url

EARTHDATA_LOGIN = "https://urs.earthdata.nasa.gov"
_NOT_AT_NASA = ("landsat-c2-l2", "sentinel-2-l2a", "sentinel-1-rtc")

Hosts = Annotated[tuple[Url, ...], Listed]


class _Source(Table):
    poll: Seconds = 3600.0
    keep_removed: bool = False

    def offers(self, product: Product) -> bool:
        return True

    @property
    def overdue_after(self) -> float:
        """Seconds since its last poll: two intervals, and an hour for a long listing."""
        return 2 * self.poll + 3600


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
    login_url: Url | None = None
    trusted_hosts: Hosts = ()

    def offers(self, product: Product) -> bool:
        return product.name in self.collections or product.name not in _NOT_AT_NASA


class StacCatalog(Catalog):
    """`HOLDINGS` names each built-in product's collections, for a service whose contents we know."""

    HOLDINGS: ClassVar[Mapping[str, tuple[str, ...]] | None] = None
    rescan: Seconds = 30 * 86_400.0
    login_url: Url | None = None
    trusted_hosts: Hosts = ()

    def offers(self, product: Product) -> bool:
        return self.HOLDINGS is None or product.name in (*self.collections, *self.HOLDINGS)


class StacSource(StacCatalog):
    kind: Literal["stac"]
    token_env: SecretName | None = None


class UsgsSource(StacCatalog):
    HOLDINGS: ClassVar = {"landsat-c2-l2": ("landsat-c2l2-sr",)}
    kind: Literal["usgs"]
    url: Url = "https://landsatlook.usgs.gov/stac-server"


class CopernicusSource(StacCatalog):
    HOLDINGS: ClassVar = {"sentinel-2-l2a": ("sentinel-2-l2a",)}
    kind: Literal["copernicus"]
    url: Url = "https://stac.dataspace.copernicus.eu/v1"
    connections: int = Field(4, ge=1, le=4)


class EarthSearchSource(StacCatalog):
    # Its older `sentinel-2-l2a` cannot be trusted to say whether the offset has been applied. Its Landsat is
    # in a bucket that bills the reader.
    HOLDINGS: ClassVar = {"sentinel-2-l2a": ("sentinel-2-c1-l2a", "sentinel-2-pre-c1-l2a")}
    kind: Literal["earth-search"]
    url: Url = "https://earth-search.aws.element84.com/v1"


class PlanetaryComputerSource(StacCatalog):
    HOLDINGS: ClassVar = {
        "landsat-c2-l2": ("landsat-c2-l2",),
        "sentinel-2-l2a": ("sentinel-2-l2a",),
        "sentinel-1-rtc": ("sentinel-1-rtc",),
        "HLSL30": ("hls2-l30",),
        "HLSS30": ("hls2-s30",),
    } | {
        satellite + name: (f"modis-{name}-061",)
        for name in ("09A1", "11A1", "11A2", "13A1", "13Q1")
        for satellite in ("MOD", "MYD")
    }
    kind: Literal["planetary-computer"]
    url: Url = "https://planetarycomputer.microsoft.com/api/stac/v1"


SourceSettings = Annotated[
    FolderSource
    | EarthdataSource
    | StacSource
    | UsgsSource
    | CopernicusSource
    | EarthSearchSource
    | PlanetaryComputerSource,
    Field(discriminator="kind"),
]

_SERVICES: dict[str, Catalog] = {
    each.kind: each
    for each in (
        EarthdataSource(kind="earthdata"),
        PlanetaryComputerSource(kind="planetary-computer"),
        EarthSearchSource(kind="earth-search"),  # after that one, because it lacks nearly all of 2022
        UsgsSource(kind="usgs"),
        CopernicusSource(kind="copernicus"),
    )
}
SERVICES = tuple(_SERVICES)


def kinds_offering(product: Product) -> list[str]:
    """The services that hold a built-in product, the one to prefer first."""
    return [kind for kind, service in _SERVICES.items() if service.offers(product)]
