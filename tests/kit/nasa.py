"""An imitation of NASA's catalog and login."""

import base64
from collections import Counter

from kit.catalogs import source
from kit.granules import MODIS_TILE, holding
from kit.servers import Reply

BASIC = "Basic " + base64.b64encode(b"me:secret").decode()


def redirect(url, status=302, **headers):
    return Reply(status=status, headers={"Location": url, **headers})


class Nasa:
    """A catalog, a gateway, a login host that allows three logins, and a store behind signed addresses."""

    def __init__(self, web, count=6):
        self.holdings = {each.name: each for each in map(holding, range(count))}
        self.uses, self.lifetime, self.logins, self.takes_tokens = Counter(), 99, 0, True
        self.deleted, self.refusal, self.headers = [], None, {}
        self.cmr, self.gateway, self.urs = web(self._cmr), web(self._gateway), web(self._urs)
        self.store = web(lambda request: self.holdings[request.path[1:-4]].content())
        lines = f'login_url = "{self.urs.url}"', f'trusted_hosts = "{self.gateway.url}"'
        self.config = source("earthdata", self.cmr.url, *lines), MODIS_TILE

    def _cmr(self, request):
        if request.path == "/deleted-granules.json":
            assert request.query["parent_collection_id"] == "C1-LPCLOUD"
            return [{"granule-ur": name} for name in self.deleted]
        items = [
            {
                "meta": {"revision-date": "2022-01-01T00:00:00Z", "collection-concept-id": "C1-LPCLOUD"},
                "umm": {
                    "GranuleUR": name,
                    "TemporalExtent": {"SingleDateTime": f"{each.date}T00:00:00Z"},
                    "RelatedUrls": [{"Type": "GET DATA", "URL": f"{self.gateway.url}/{name}.hdf"}],
                },
            }
            for name, each in self.holdings.items()
            if name.startswith(request.query.get("short_name", ""))
        ]
        return Reply({"hits": len(items), "items": items}, headers=self.headers)

    def _gateway(self, request):
        if request.path == "/back":
            return redirect(request.query["to"], **{"Set-Cookie": "session=1"})
        self.uses[token := request.headers["Authorization"] or ""] += 1
        if not request.headers["Cookie"] and not (self.takes_tokens and "secret" in token):
            return redirect(f"{self.urs.url}/oauth/authorize?to={request.path}")
        if self.uses[token] > self.lifetime:
            return Reply(status=401)
        return self.refusal or redirect(f"{self.store.url}{request.path}?signature=secret", 303)

    def _urs(self, request):
        self.logins += 1
        if request.headers["Authorization"] != BASIC or self.logins > 3:
            return Reply(status=401)
        if request.path == "/oauth/authorize":
            return redirect(f"{self.gateway.url}/back?to={request.query['to']}")
        return {"access_token": f"secret{self.logins}", "expiration_date": "01/01/2099"}
