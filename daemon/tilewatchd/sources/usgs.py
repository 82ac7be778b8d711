"""Landsat from the USGS: found through LandsatLook, and downloaded through the machine-to-machine API."""

import re
import threading
import time
from collections.abc import Iterator
from dataclasses import replace
from typing import Any
from urllib.parse import urlsplit

from tilewatch.granules.product import Product
from tilewatchd.config.secrets import find_account
from tilewatchd.config.sources import UsgsSource
from tilewatchd.errors import LoginRefused, SourceDown, SourceError
from tilewatchd.sources.assets import file_name
from tilewatchd.sources.logins.login import Keeper, Token, login_address
from tilewatchd.sources.remote import understood
from tilewatchd.sources.stac import Stac
from tilewatchd.sources.transport import Refused, public
from tilewatchd.store.granules import Asset, Entry

_M2M = "https://m2m.cr.usgs.gov/api/api/json/stable"
_USER, _TOKEN = "USGS_USERNAME", "USGS_TOKEN"
_KEY_SECONDS = 7200  # the life that the service gives a key
_LABEL = "tilewatch"  # of our orders
_RETRIEVALS = 7  # with growing pauses, which come to about a minute. The order stands for a later try.
# By the letter that a scene's id has for its sensor: the dataset, and the thermal band.
_SENSORS = {"T": ("landsat_tm_c2_l2", 6), "E": ("landsat_etm_c2_l2", 6), "C": ("landsat_ot_c2_l2", 10)}


class _KeyRefused(LoginRefused):
    pass


class Usgs(Stac):
    """An item's own addresses lead to an interactive login, so they serve only to name its files."""

    POSTS = True  # its links name no method, and the next page of a GET search cannot be had

    def __init__(self, settings: UsgsSource, stop: threading.Event) -> None:
        super().__init__(settings, stop)
        self._m2m = login_address(settings.login_url, self.url, ["usgs.gov"], _M2M)
        self._keeper = Keeper(self._log_in)
        self._one_call = threading.Lock()  # an account may have no more in flight

    def _entry(self, item: Any, product: Product, base: str) -> Entry:
        assets, scene = dict(item["assets"]), item["properties"]["landsat:scene_id"]
        if "_L2SP_" in item["id"] and "red" in assets:
            # Temperature is an item of another collection, but a file of the same scene.
            name = f"_ST_B{_sensor(item['id'])[1]}.TIF"
            assets["lwir11"] = {"href": re.sub(r"_SR_B\d\.TIF$", name, assets["red"]["href"])}
        entry = super()._entry(item | {"assets": assets}, product, base)
        files = (replace(each, href=f"{public(each.href)}#{scene}") for each in entry.assets)
        return replace(entry, assets=tuple(files))

    def _located(self, entry: Entry) -> Iterator[Asset]:
        scene = urlsplit(entry.assets[0].href).fragment
        with understood(self._m2m):
            options = self._call("download-options", datasetName=_sensor(entry.id)[0], entityIds=[scene])
            files = {
                file["displayId"]: file
                for option in options or []
                for file in option.get("secondaryDownloads") or []
                if file.get("available") or file.get("bulkAvailable")
            }
            preparing: dict[str, tuple[Asset, str]] = {}
            for asset in entry.assets:
                if (file := files.get(file_name(asset.href))) is None:
                    raise SourceError(
                        f"the USGS does not offer {file_name(asset.href)}: it will be asked again"
                    )
                wanted = {"entityId": file["entityId"], "productId": file["id"]}
                answer = self._call("download-request", downloads=[wanted], label=_LABEL)
                if answer.get("availableDownloads"):
                    yield replace(asset, href=answer["availableDownloads"][0]["url"])
                else:
                    number, label = _order(answer, file["displayId"])
                    preparing[number] = asset, label
            yield from self._retrieved(preparing)

    def _retrieved(self, preparing: dict[str, tuple[Asset, str]]) -> Iterator[Asset]:
        """Each file as it becomes ready. `preparing` has them by their orders' numbers, with their labels."""
        for attempt in range(_RETRIEVALS if preparing else 0):
            self.transport.pause(attempt)
            for label in {label for _, label in preparing.values()}:
                for ready in self._call("download-retrieve", label=label).get("available") or []:
                    if ready.get("url") and (order := preparing.pop(str(ready["downloadId"]), None)):
                        yield replace(order[0], href=ready["url"])
            if not preparing:
                return
        for asset, _ in preparing.values():
            raise SourceError(f"the USGS is still preparing {file_name(asset.href)}: it will be asked again")

    def _call(self, name: str, **arguments: Any) -> Any:
        key = self._keeper.get()
        try:
            data = self._post(name, arguments, {"X-Auth-Token": key.value})
        except _KeyRefused:
            if not key.give_up():
                raise
            key = self._keeper.get()
            data = self._post(name, arguments, {"X-Auth-Token": key.value})
        key.has_worked = True
        return data

    def _log_in(self, last: Token | None) -> Token:
        account = find_account(_USER, _TOKEN, urlsplit(self._m2m).hostname or "")
        if account is None:
            raise LoginRefused(
                f"downloads need a USGS account with M2M access: set {_USER} and {_TOKEN} (an application"
                ' token), or use kind = "planetary-computer", which needs none'
            )
        key = self._post("login-token", {"username": account[0], "token": account[1]}, {})
        return Token(key, time.time() + _KEY_SECONDS)

    def _post(self, name: str, arguments: Any, headers: dict[str, str]) -> Any:
        remedy = f"check {_USER} and {_TOKEN}, and that the account has been granted M2M access"
        try:
            with self._one_call:
                answer, _ = self.transport.json(
                    f"{self._m2m}/{name}", "POST", private=True, json=arguments, headers=headers
                )
        except Refused as error:
            if error.status in (401, 403):
                raise _KeyRefused(f"the USGS refuses {name}: {remedy}") from None
            raise
        # Errors come with status 200. Their text may quote what we sent, so only the code is passed on.
        code = str(answer.get("errorCode") or "")
        if code.startswith("AUTH"):
            raise _KeyRefused(f"the USGS refuses {name} ({code}): {remedy}")
        if code:
            kind = SourceDown if code.startswith("RATE_LIMIT") else SourceError
            raise kind(f"the USGS answered {name} with {code}: it will be asked again later")
        return answer["data"]


def _order(answer: Any, name: str) -> tuple[str, str]:
    """The number and label of a file's order. One that was ordered before stays under its first label."""
    earlier = answer.get("duplicateProducts") or {}
    numbers = [*(each["downloadId"] for each in answer.get("preparingDownloads") or []), *earlier]
    if not numbers:
        raise SourceError(f"the USGS has not taken the order for {name}: it will be asked again")
    return str(numbers[0]), (earlier.get(str(numbers[0])) if isinstance(earlier, dict) else None) or _LABEL


def _sensor(name: str) -> tuple[str, int]:
    return _SENSORS.get(name[1:2], _SENSORS["C"])
