"""Where passwords and tokens come from."""

import netrc
import os
from functools import cache
from pathlib import Path

from tilewatchd.config.text_files import read_text
from tilewatchd.errors import ConfigError
from tilewatchd.log import log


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


@cache  # so that it is told once
def _tell_unread(path: Path, reason: str | None) -> None:
    log.info("netrc cannot be read, so no login is taken from it", path=str(path), reason=reason)


def find_account(user_name: str, password_name: str, host: str) -> tuple[str, str] | None:
    """A user and password from the two secrets so named, or else from netrc's entry for that very host."""
    if find_secret(user_name) or find_secret(password_name):
        return require_secret(user_name), require_secret(password_name)
    path = Path(os.environ.get("NETRC") or "~/.netrc").expanduser()
    try:
        user, _, password = netrc.netrc(path).hosts.get(host, ("", "", ""))
    except FileNotFoundError:
        return None
    except OSError as error:
        if os.environ.get("NETRC"):
            raise ConfigError(f"cannot read {path}: {error.strerror}") from None
        _tell_unread(path, error.strerror)  # as under systemd's ProtectHome, whether or not there is one
        return None
    except (netrc.NetrcParseError, UnicodeError):  # whose messages may quote a password
        raise ConfigError(f'{path} is not valid: write "machine {host} login USER password SECRET"') from None
    return (user, password) if user and password else None
