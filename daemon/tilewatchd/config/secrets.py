"""Where passwords and tokens come from."""

import os
from pathlib import Path

from tilewatchd.config.text import read_text
from tilewatchd.errors import ConfigError


def find_secret(name: str) -> str | None:
    """The environment variable of that name, or else the systemd credential."""
    if value := os.environ.get(name, "").strip("\r\n"):
        return value
    folder = os.environ.get("CREDENTIALS_DIRECTORY")
    if folder and (path := Path(folder, name)).is_file():
        return read_text(path).strip("\n") or None
    return None


def require_secret(name: str) -> str:
    value = find_secret(name)
    if value is None:
        raise ConfigError(f"{name} is not set: put it in the environment, or load it as a systemd credential")
    return value
