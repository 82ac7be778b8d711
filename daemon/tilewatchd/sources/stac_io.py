"""pystac-client's requests and paging, sent through our transport."""

import json
from collections.abc import Iterator
from typing import Any
from urllib.parse import urljoin

from pystac import Link
from pystac_client.stac_api_io import StacApiIO

from tilewatchd.errors import SourceError
from tilewatchd.sources.transport import Transport

_MOST_IDLE_PAGES = 20


class CatalogIO(StacApiIO):
    """The stock class would open a local file if a link named one, and follow a looping link for ever."""

    def __init__(self, transport: Transport) -> None:
        super().__init__()
        self._transport = transport

    def read_text(self, source: Any, *args: Any, **kwargs: Any) -> str:
        return self.request(source.get_absolute_href() or "" if isinstance(source, Link) else str(source))

    def request(
        self,
        href: str,
        method: str | None = None,
        headers: dict[str, str] | None = None,
        parameters: dict[str, Any] | None = None,
    ) -> str:
        return json.dumps(self._ask(href, method or "GET", headers, parameters))

    def _ask(self, href: str, method: str, headers: Any, parameters: Any) -> Any:
        options: dict[str, Any] = {"json" if method == "POST" else "params": parameters}
        return self._transport.json(href, method, headers=headers, **options)[0]

    def get_pages(
        self, url: str, method: str | None = None, parameters: dict[str, Any] | None = None
    ) -> Iterator[dict[str, Any]]:
        """Pages of the items not seen before. It raises at the end if some may be missing."""
        request: Any = (url, method or "GET", None, parameters)
        seen: set[tuple[str, str]] = set()
        asked, idle, total = [], 0, 0
        while request:
            if request in asked or idle >= _MOST_IDLE_PAGES:
                if total and len(seen) >= total:
                    return
                raise SourceError(
                    "the catalog's next link loops, so items may be missing: it will be asked again"
                )
            asked.append(request)
            page = self._ask(*request)
            listed = {(item.get("collection", ""), item["id"]): item for item in page["features"]}
            fresh = {key: item for key, item in listed.items() if key not in seen}
            seen |= fresh.keys()
            idle = 0 if fresh else idle + 1
            total = total or total_of(page)
            if fresh:
                yield page | {"features": list(fresh.values())}
            request = _next_request(page, request[0], parameters or {})
            if not page["features"] and request in asked and not total:
                return
        if len(seen) < total:
            raise SourceError(
                f"the catalog counts {total} items but listed {len(seen)}: it will be asked again"
            )


def total_of(page: Any) -> int:
    """The number of items in the whole answer; or 0, where the catalog does not say."""
    return int(page.get("numberMatched") or page.get("context", {}).get("matched") or 0)


def _next_request(page: Any, url: str, search: dict[str, Any]) -> Any:
    link = next((each for each in page.get("links", []) if each.get("rel") == "next"), None)
    if link is None:
        return None
    method = link.get("method", "GET").upper()
    body = (search if link.get("merge") else {}) | link.get("body", {}) if method == "POST" else None
    return urljoin(url, link["href"]), method, link.get("headers"), body
