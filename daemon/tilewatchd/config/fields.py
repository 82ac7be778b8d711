"""The base of every config table, and the kinds of value that several tables share."""

import datetime as dt
import re
from difflib import get_close_matches
from pathlib import Path
from typing import Annotated, Any, Literal, get_args, get_origin
from urllib.parse import urlsplit

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, ValidationInfo, model_validator

from tilewatch.compositing.variables import ANY_BANDS
from tilewatch.granules.grid import canonical_crs

_SECONDS = {"s": 1, "m": 60, "min": 60, "h": 3600, "d": 86_400, "w": 604_800}
_SECRET_KEYS = ("password", "token", "secret", "api_key", "passwd")


def nearest(word: str, choices: Any) -> str:
    """A suggestion to end an error message with.

    >>> nearest("perod", ["period", "products"])
    'did you mean "period"?'
    """
    known = {str(choice).lower(): choice for choice in choices}
    shuffled = [each for each in known if sorted(each) == sorted(word.lower())]
    if close := shuffled or get_close_matches(word.lower(), known, n=1):
        return f'did you mean "{known[close[0]]}"?'
    return f"use one of: {', '.join(map(str, choices))}" if known else "none is defined"


def one_of(choices: Any, what: str) -> AfterValidator:
    """Accept a choice in any letter case."""

    def check(value: str) -> str:
        for choice in choices:
            if choice.lower() == value.lower():
                return str(choice)
        raise ValueError(f'unknown {what} "{value}": {nearest(value, choices)}')

    return AfterValidator(check)


class Table(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, defer_build=True)

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, table: Any) -> Any:
        if not isinstance(table, dict):
            return table
        fields = {field.alias or name: field for name, field in cls.model_fields.items()}
        for key in sorted(table.keys() - fields.keys()):
            if key in _SECRET_KEYS:
                raise ValueError(
                    f'"{key}" does not belong in this file: secrets come from the environment, netrc or'
                    " systemd credentials (see docs/configuration.md)"
                )
            raise ValueError(f'unknown key "{key}": {nearest(key, fields)}')
        return {key: _in_own_case(value, fields[key].annotation) for key, value in table.items()}


def _in_own_case(value: Any, annotation: Any) -> Any:
    if isinstance(value, str) and get_origin(annotation) is Literal:
        return value.lower() if value.lower() in get_args(annotation) else value
    return value


def _duration(value: Any) -> float:
    match = re.fullmatch(r"(\d+(?:\.\d+)?) *([a-z]+)", str(value).strip().lower())
    if not match or match[2] not in _SECONDS or not 0 < float(match[1]) * _SECONDS[match[2]] < 1e9:
        raise ValueError(f'{value!r} is not a length of time: write it like "30s", "15m", "1h" or "7d"')
    return float(match[1]) * _SECONDS[match[2]]


def as_day(value: Any) -> dt.date:
    if isinstance(value, dt.date):
        return value.date() if isinstance(value, dt.datetime) else value
    try:
        return dt.datetime.fromisoformat(value.strip()).date()
    except (AttributeError, ValueError):
        raise ValueError(f"{value!r} is not a date: write it year first, like 2020-01-31") from None


def _beside_config(path: Path, info: ValidationInfo) -> Path:
    return Path((info.context or {}).get("folder", Path.cwd()), path.expanduser())


def _web_address(url: str) -> str:
    parts = urlsplit(url.strip())
    if parts.scheme not in ("http", "https") or not parts.hostname or parts.port == 0:
        raise ValueError('this is not a web address: write it like "https://example.org/path"')
    if parts.password:
        raise ValueError("take the password out of the address: secrets come from the environment or netrc")
    return url.strip()


def safe_name(name: str) -> str:
    if not re.fullmatch(r"\w[\w .-]{0,63}(?<![ .])", name):
        raise ValueError(
            "this name becomes a folder's: use up to 64 letters, digits, spaces, dots, dashes or underscores"
        )
    return name


def _variable_name(name: str) -> str:
    if not re.fullmatch(r"[A-Za-z_]\w*", name, re.ASCII):
        raise ValueError("give the name of an environment variable, not the secret itself")
    return name


# One value may stand for a list of one.
Listed = BeforeValidator(lambda value: value if isinstance(value, list | tuple) else [value])
Unique = AfterValidator(lambda values: tuple(dict.fromkeys(values)))

Seconds = Annotated[float, BeforeValidator(_duration)]
Day = Annotated[dt.date, BeforeValidator(as_day)]
Location = Annotated[Path, AfterValidator(_beside_config)]
Url = Annotated[str, AfterValidator(_web_address)]
Name = Annotated[str, AfterValidator(safe_name)]
SecretName = Annotated[str, AfterValidator(_variable_name)]
Crs = Annotated[str, BeforeValidator(str), AfterValidator(canonical_crs)]
BandName = Annotated[str, one_of(ANY_BANDS, "band")]
BandNames = Annotated[tuple[BandName, ...], Listed, Unique]
