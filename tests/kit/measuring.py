"""What the benchmarks share."""

import logging
import os
import sys
from contextlib import contextmanager

import structlog
from threadpoolctl import threadpool_limits

from realdata import shared_folder


def quiet():
    """No log, and one thread, as in the daemon's workers."""
    structlog.configure(wrapper_class=structlog.make_filtering_bound_logger(logging.WARNING))
    os.environ["OPENBLAS_NUM_THREADS"] = "1"  # for SciPy's, which may be loaded later
    threadpool_limits(1)


def real_data():
    if not (folder := os.environ.get("TILEWATCH_SHARED")):
        sys.exit("run `make data`, and set TILEWATCH_SHARED to the folder that it fills")
    return shared_folder(folder, _lack) / "data"


class _Lacking(SystemExit):
    pass


def _lack(reason):
    raise _Lacking(reason)


@contextmanager
def if_fetched():
    """Around a measurement that is left out if its data have not been fetched."""
    try:
        yield
    except _Lacking as reason:
        print(f"left out: {reason}")
