"""How soon the demo shows a map and catches up, with no kernel compiled yet; and what it finds."""

import os
import subprocess
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path

from kit.project import Project
from kit.simulated import story_found
from tilewatchd.config.loading import load_config

FIRST_TARGET, CAUGHT_UP_TARGET = 60, 60  # seconds


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        began, first = time.monotonic(), None
        with subprocess.Popen(
            [sys.executable, "-m", "tilewatchd", "demo", "--once"],
            cwd=folder,
            env=os.environ | {"NUMBA_CACHE_DIR": f"{folder}/kernels"},
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
        ) as demo:
            while demo.poll() is None:
                if first is None and any(Path(folder).glob("*/state/products/*/filled/ndvi/*.tif")):
                    first = time.monotonic() - began
                time.sleep(0.2)
        total = time.monotonic() - began
        if demo.returncode or first is None:
            sys.exit("the demo failed")
        project = Project(Path(folder, "tilewatch-demo"))
        found = story_found(project, load_config(project.config).tile("simulated").settings.start)
        files = [path for path in project.state.rglob("*") if path.is_file()]
        sizes = Counter[str]()
        for path in files:
            sizes[path.relative_to(project.state).parts[0]] += path.stat().st_size
    shares = ", ".join(f"{name} {size / sizes.total():.0%}" for name, size in sizes.most_common(4))
    print(f"demo, state: {sizes.total() / 1e6:.0f} MB; {shares}")
    print(
        "demo, outlined by alerts: {:.0%} of the decline, {:.0%} of the fire, {:.1%} of the rest".format(
            *found
        )
    )
    print(f"demo, first filled map: {first:.0f} s, {first / FIRST_TARGET:.2f} of the target")
    print(f"demo, caught up: {total:.0f} s, {total / CAUGHT_UP_TARGET:.2f} of the target")


if __name__ == "__main__":
    main()
