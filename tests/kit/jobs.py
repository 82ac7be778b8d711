"""Jobs that a cluster's workers can import."""

import os
import time


def hang_once(out, mark):
    """The first attempt leaves half its work, names its process in `mark`, and hangs."""
    if not mark.exists():
        (out / "half").touch()
        mark.write_text(str(os.getpid()))
        time.sleep(600)
    (out / "whole").touch()
