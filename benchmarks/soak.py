"""The real daemon through 2,000 polls of a catalog that often fails, with a new granule now and then."""

import random
import subprocess
import tempfile
import time
from pathlib import Path

from kit.catalogs import StacApi, source
from kit.granules import MODIS_TILE, holding
from kit.project import Project
from kit.servers import Reply, Web

POLLS, WARM = 2000, 400
# Failures that are not tried again within a poll, so that the run is not spent in back-off.
FAULTS = (Reply(status=404), Reply(b"<html>Sign in"), Reply({"features": [], "numberMatched": 5}), Reply({}))


def usage(pid):
    """The least of some readings, so that work in hand does not count."""
    readings = []
    for _ in range(20):
        status = dict(line.split(":") for line in Path(f"/proc/{pid}/status").read_text().splitlines())
        handles = len(list(Path(f"/proc/{pid}/fd").iterdir()))
        readings.append((int(status["VmRSS"].split()[0]) // 1024, handles, int(status["Threads"])))
        time.sleep(0.1)
    return [min(each) for each in zip(*readings, strict=True)]


def main():
    rng, api, polls = random.Random(0), StacApi(Web, page=99), []

    def tamper(request, reply):
        if request.path == "/":
            polls.append(None)
            if len(polls) % 50 == 1:
                api.add(holding(len(polls) // 50))
            return reply
        chance = rng.random()
        return Reply(status=503) if chance < 0.003 else rng.choice(FAULTS) if chance < 0.15 else reply

    api.tamper = tamper
    with tempfile.TemporaryDirectory() as name:
        project = Project(Path(name, "project"))
        project.configure(
            source("stac", api.url, 'poll = "0.03s"'), MODIS_TILE, '[web]\nlisten = "127.0.0.1:0"'
        )
        with project.start("run", stderr=subprocess.DEVNULL) as daemon:
            readings = []
            for count in (WARM, POLLS):
                while len(polls) < count and daemon.poll() is None:
                    time.sleep(0.2)
                readings.append(usage(daemon.pid))
            daemon.terminate()
    for what, early, late in zip(("MB", "file handles", "threads"), *readings, strict=True):
        print(f"soak, {what}: {early} after {WARM} polls, {late} after {POLLS}: {late / early:.2f} times")


if __name__ == "__main__":
    main()
