"""A service that plays back recorded answers, with every address rewritten to loopback."""

import json
import re

from kit.servers import ranged


class Replay:
    """`file(name)` gives the bytes of any asset. `tamper(request)` may answer first."""

    def __init__(self, web, landing, items, file):
        self.file, self.tamper = file, lambda request: None
        self.server = web(lambda request: self.tamper(request) or self._answer(request))
        self.url = self.server.url
        self.landing = self.rewritten(landing)
        self.landing["links"] = [{"rel": "search", "href": f"{self.url}/search", "method": "POST"}]
        self.items = self.rewritten(items)
        for item in self.items:
            for asset in item["assets"].values():  # the files are small stand-ins
                asset.pop("file:size", None)
                asset.pop("file:checksum", None)

    def rewritten(self, document):
        text = json.dumps(document)
        text = re.sub(r"https://(\w+)\.blob\.core\.windows\.net", rf"{self.url}/\1", text)
        return json.loads(re.sub(r'("href": ")https?://(?!127\.0\.0\.1)[^/"]+', rf"\g<1>{self.url}", text))

    def _answer(self, request):
        if request.path == "/":
            return self.landing
        if request.path.startswith("/collections/"):
            return {"id": request.path.split("/")[-1]}
        if request.path == "/search":
            wanted = request.json["collections"]
            return {"features": [each for each in self.items if each["collection"] in wanted], "links": []}
        name = re.search(r"([\w.]+\.(?:tif|TIF|jp2))(?:\)/\$value)?$", request.path)
        return name and ranged(request, self.file(name[1]))
