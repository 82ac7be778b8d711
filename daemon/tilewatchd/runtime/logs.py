"""The log: readable on a terminal, and one JSON object a line anywhere else."""

import logging
import sys
from functools import partial
from typing import Any

from tilewatchd.log import log


def configure_logging(verbose: bool = False) -> None:
    log.set_up_by(partial(_configure, verbose))
    # Libraries log addresses with their signatures, and whatever matters reaches us as an exception.
    logging.getLogger().addHandler(logging.NullHandler())
    logging.captureWarnings(True)


def _configure(verbose: bool) -> None:
    import structlog

    processors: list[Any] = [structlog.processors.add_log_level]
    if sys.stderr.isatty():
        processors += [
            structlog.processors.TimeStamper("%H:%M:%S", utc=False),
            structlog.dev.ConsoleRenderer(
                pad_level=False, sort_keys=False, exception_formatter=structlog.dev.plain_traceback
            ),
        ]
    else:
        processors += [
            structlog.processors.TimeStamper("iso"),
            structlog.processors.format_exc_info,
            structlog.processors.JSONRenderer(default=str),
        ]
    structlog.configure(
        processors,
        structlog.make_filtering_bound_logger(logging.DEBUG if verbose else logging.INFO),
        # Looked up for each line, because progress bars replace the stream while they show.
        logger_factory=lambda: structlog.WriteLogger(sys.stderr),
    )
