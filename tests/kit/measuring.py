"""What the benchmarks share."""

import logging
import os
import sys
from pathlib import Path

import structlog
from threadpoolctl import threadpool_limits


def quiet():
    """No log, and one thread, as in the daemon's workers."""
    structlog.configure(wrapper_class=structlog.make_filtering_bound_logger(logging.WARNING))
    os.environ["OPENBLAS_NUM_THREADS"] = "1"  # for SciPy's, which may be loaded later
    threadpool_limits(1)


def real_data():
    if not (folder := os.environ.get("TILEWATCH_SHARED")):
        sys.exit("set TILEWATCH_SHARED to the folder that holds data/")
    return Path(folder).absolute() / "data"
