"""Which addresses belong to a service, and so may be sent its credentials."""

from collections.abc import Sequence
from dataclasses import dataclass

from urllib3.util import parse_url


def origin(url: str) -> str:
    """Parsed as the HTTP client does it, since other parsers can find another host in the same address.

    >>> origin("HTTPS://user@Example.org/a"), origin("http://a.org\\\\@b.org/")
    ('https://example.org:443', 'http://a.org:80')
    """
    try:
        parts = parse_url(url)
    except ValueError:
        return ""
    return f"{parts.scheme}://{parts.host}:{parts.port or (443 if parts.scheme == 'https' else 80)}"


@dataclass(frozen=True)
class Hosts:
    """The hosts in `domains`, over HTTPS only, and the servers that the config names.

    >>> own = Hosts(["example.org"])
    >>> [each in own for each in ("https://a.example.org/", "http://a.example.org/", "https://anexample.org/")]
    [True, False, False]
    """

    domains: Sequence[str]
    named: Sequence[str] = ()

    def __contains__(self, url: str) -> bool:
        server = origin(url)
        if server.startswith("https://") and any(
            server.replace("://", ".").endswith(f".{domain}:443") for domain in self.domains
        ):
            return True
        return server in map(origin, self.named)


def login_address(configured: str | None, url: str, domains: Sequence[str], usual: str) -> str:
    """A service whose address has been replaced is logged into at that address too, under the usual path."""
    if configured or url in Hosts(domains):
        return (configured or usual).rstrip("/")
    return origin(url) + (parse_url(usual).path or "")
