"""200 kills at random moments of a run that takes in granules, refreshes products and sends an alert."""

import os
import random
import signal
import tempfile
import time
from pathlib import Path

from kit import crashes
from kit.measuring import quiet
from kit.servers import Web

KILLS = 200


def main():
    quiet()
    rng, killed = random.Random(0), 0
    with tempfile.TemporaryDirectory() as name:
        story = crashes.Story(Path(name), Web)
        project, began = story.copy(), time.monotonic()
        project.run()
        length = time.monotonic() - began
        while killed < KILLS:
            project = story.copy()
            child = crashes.forked(project.run)
            time.sleep(rng.uniform(0, length))
            os.kill(child, signal.SIGKILL)
            killed += os.WIFSIGNALED(os.waitpid(child, 0)[1])
            story.check_recovery(project)
    print(f"{killed} kills: each restart verified, with an undisturbed run's products and its alert")


if __name__ == "__main__":
    main()
