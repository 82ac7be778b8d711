"""What a request may look at."""

from contextlib import AbstractContextManager
from dataclasses import dataclass

from flask import abort, current_app

from tilewatchd.config.loading import Config
from tilewatchd.config.tiles import Tile
from tilewatchd.errors import ConfigError
from tilewatchd.store.state import State, read_state
from tilewatchd.vitals import Vitals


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
