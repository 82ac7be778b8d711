"""The log: readable on a terminal, and one JSON object a line anywhere else."""

import logging
import sys
from typing import Any

import structlog

from tilewatch.errors import TilewatchError
from tilewatchd.errors import explain

log = structlog.get_logger()


def configure_logging(verbose: bool = False) -> None:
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
    # Libraries log addresses with their signatures, and whatever matters reaches us as an exception.
    logging.getLogger().addHandler(logging.NullHandler())
    logging.captureWarnings(True)


def log_failure(event: str, error: Exception, **context: object) -> str:
    """Log a failure, with a traceback only if it is a fault of ours, and give its explanation."""
    reason = explain(error)
    if isinstance(error, TilewatchError | OSError):
        log.warning(event, **context, reason=reason)
    else:
        log.error(event, **context, reason=reason, exc_info=error)
    return reason
