"""What a request may look at."""

from contextlib import AbstractContextManager
from dataclasses import dataclass

from flask import abort, current_app

from tilewatchd.config.loading import Config
from tilewatchd.config.tiles import Tile
from tilewatchd.errors import ConfigError
from tilewatchd.queries import Report
from tilewatchd.queries.alerts import find_alert
from tilewatchd.runtime.vitals import Vitals
from tilewatchd.store.state import State, read_state


@dataclass(frozen=True)
class Site:
    config: Config
    vitals: Vitals

    def state(self) -> AbstractContextManager[State]:
        return read_state(self.config.state_dir)

    def tile(self, name: str) -> Tile:
        try:
            return self.config.tile(name)
        except ConfigError as error:
            abort(404, str(error))


def site() -> Site:
    current: Site = current_app.extensions["site"]
    return current


def require_alert(state: State, key: str) -> Report:
    return find_alert(state, key) or abort(404, "there is no such alert: the overview lists them")
