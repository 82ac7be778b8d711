"""Catalogs for tests: the demo's CMR, and a STAC API that can be made to misbehave."""

import hashlib
import threading
from contextlib import contextmanager

from kit.servers import ranged
from tilewatchd.demo.archive import Archive

CORE = ["https://api.stacspec.org/v1.0.0/core", "https://api.stacspec.org/v1.0.0/item-search"]
QUERY = "https://api.stacspec.org/v1.0.0/item-search#query"


@contextmanager
def cmr_archive(holdings):
    with Archive(lambda: holdings) as archive:
        threading.Thread(target=archive.serve_forever, args=(0.01,), daemon=True).start()
        yield archive
        archive.shutdown()


def source(kind, url, *lines):
    return "\n".join(["[sources.s]", f'kind = "{kind}"', f'url = "{url}"', *lines])


class StacApi:
    """`tamper(request, reply)` may replace any answer."""

    def __init__(self, web, collection="MOD09GA_061", conforms=CORE, page=3):
        self.collection, self.conforms, self.page = collection, conforms, page
        self.items, self.files = {}, {}
        self.tamper = lambda request, reply: reply
        self.server = web(lambda request: self.tamper(request, self._answer(request)))
        self.url = self.server.url

    def add(self, *holdings, **properties):
        for each in holdings:
            self.add_item(each.name, each.date, {"data": (f"{each.name}.hdf", each.content())}, **properties)

    def add_item(self, name, date, files, **properties):
        assets = {}
        for key, (file, content) in files.items():
            self.files[f"/files/{file}"] = content
            assets[key] = {
                "href": f"{self.url}/files/{file}",
                "roles": ["data"],
                "file:size": len(content),
                "file:checksum": "1220" + hashlib.sha256(content).hexdigest(),
            }
        properties["datetime"] = f"{date}T10:30:00Z"
        self.items[name] = {"type": "Feature", "id": name, "properties": properties, "assets": assets}

    @property
    def downloads(self):
        return [each.path for each in self.server.asked("/files/")]

    def _answer(self, request):
        if request.path == "/":
            search = {
                "rel": "search",
                "href": f"{self.url}/search",
                "method": "POST",
                "type": "application/geo+json",
            }
            root = {"type": "Catalog", "stac_version": "1.0.0", "id": "test", "description": "test"}
            return root | {"conformsTo": self.conforms, "links": [search]}
        if request.path == f"/collections/{self.collection}":
            return {"id": self.collection}
        if request.path == "/search":
            return self._search(request.json)
        return ranged(request, self.files[request.path]) if request.path in self.files else None

    def _search(self, terms):
        first, last = terms["datetime"].replace("..", "9999").split("/")
        updated = terms.get("query", {}).get("updated", {}).get("gte", "")
        hits = [
            item
            for _, item in sorted(self.items.items())
            if self.collection in terms["collections"]
            and first <= item["properties"]["datetime"] <= last
            and item["properties"].get("updated", "") >= updated
        ]
        start = terms.get("token", 0)
        following = {"rel": "next", "href": f"{self.url}/search", "method": "POST", "merge": True}
        links = [following | {"body": {"token": start + self.page}}] * (start + self.page < len(hits))
        return {"features": hits[start : start + self.page], "links": links, "numberMatched": len(hits)}
