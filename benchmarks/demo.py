"""How soon the demo shows its first map, and how soon it has caught up, with no kernel compiled yet."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

FIRST_TARGET, CAUGHT_UP_TARGET = 60, 180  # seconds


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
    print(f"demo, first filled map: {first:.0f} s, {first / FIRST_TARGET:.2f} of the target")
    print(f"demo, caught up: {total:.0f} s, {total / CAUGHT_UP_TARGET:.2f} of the target")


if __name__ == "__main__":
    main()
