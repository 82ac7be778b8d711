"""A catalog on loopback that answers granule searches as NASA's CMR does, and serves the files."""

import datetime as dt
import json
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import Any
from urllib.parse import parse_qsl, urlsplit


@dataclass(frozen=True)
class Holding:
    name: str
    date: dt.date
    revised: dt.datetime
    content: Callable[[], bytes]


class Archive(ThreadingHTTPServer):
    def __init__(self, holdings: Callable[[], Sequence[Holding]], port: int = 0) -> None:
        super().__init__(("127.0.0.1", port), _Handler)
        self.holdings = holdings
        self.url = f"http://127.0.0.1:{self.server_port}"

    def search(self, query: dict[str, str], after: str) -> tuple[list[Holding], int]:
        """A page, and the number of hits."""
        first, _, last = query.get("temporal", "").partition(",")
        hits = sorted(
            (
                each
                for each in self.holdings()
                if each.name.startswith(f"{query.get('short_name')}.")
                and first[:10] <= str(each.date) <= (last[:10] or "9999")
                and _stamp(each.revised) >= query.get("updated_since", "")
            ),
            key=_position,
        )
        return [each for each in hits if _position(each) > after][: int(query.get("page_size", 10))], len(
            hits
        )

    def handle_error(self, request: Any, client_address: Any) -> None:
        """A client that stops halfway is no news."""


def _stamp(time: dt.datetime) -> str:
    return time.strftime("%Y-%m-%dT%H:%M:%SZ")


def _position(holding: Holding) -> str:
    return json.dumps([_stamp(holding.revised), holding.name])


class _Handler(BaseHTTPRequestHandler):
    server: Archive
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def do_GET(self) -> None:
        address = urlsplit(self.path)
        if address.path == "/search/granules.umm_json":
            page, hits = self.server.search(
                dict(parse_qsl(address.query)), self.headers["CMR-Search-After"] or ""
            )
            headers = {"CMR-Hits": str(hits)} | ({"CMR-Search-After": _position(page[-1])} if page else {})
            self._send(
                json.dumps({"hits": hits, "items": [self._item(each) for each in page]}).encode(), headers
            )
            return
        name = address.path.removeprefix("/data/").removesuffix(".hdf")
        if holding := next((each for each in self.server.holdings() if each.name == name), None):
            self._send(holding.content(), {})
        else:
            self.send_error(404)

    def _item(self, holding: Holding) -> dict[str, Any]:
        return {
            "meta": {"revision-id": 1, "revision-date": _stamp(holding.revised)},
            "umm": {
                "GranuleUR": holding.name,
                "TemporalExtent": {"RangeDateTime": {"BeginningDateTime": f"{holding.date}T00:00:00.000Z"}},
                "RelatedUrls": [{"URL": f"{self.server.url}/data/{holding.name}.hdf", "Type": "GET DATA"}],
            },
        }

    def _send(self, body: bytes, headers: dict[str, str]) -> None:
        self.send_response(200)
        for name, value in (headers | {"Content-Length": str(len(body))}).items():
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, format: str, *args: Any) -> None:
        """The daemon's log tells the story."""
