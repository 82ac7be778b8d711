"""Telling systemd how the daemon is. Outside a service, this does nothing."""

import os
import socket
import time

from tilewatchd.log import log


def notify(**facts: object) -> None:
    if not (address := os.environ.get("NOTIFY_SOCKET")):
        return
    message = "\n".join(f"{name}={' '.join(str(value).split())}" for name, value in facts.items())
    try:
        with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as channel:
            channel.settimeout(5)
            # An @ stands for the null byte that starts an abstract address.
            channel.sendto(
                message.encode(errors="replace"), "\0" + address[1:] if address[0] == "@" else address
            )
    except OSError as error:
        log.warning("systemd was not told", reason=str(error))


def notify_reloading() -> None:
    notify(RELOADING=1, MONOTONIC_USEC=time.monotonic_ns() // 1000)


def watchdog_seconds() -> float | None:
    """How often to show a sign of life: three times in the time allowed."""
    allowed, process = os.environ.get("WATCHDOG_USEC", ""), os.environ.get("WATCHDOG_PID", str(os.getpid()))
    return (
        int(allowed) / 3e6 if allowed.isdecimal() and int(allowed) and process == str(os.getpid()) else None
    )
