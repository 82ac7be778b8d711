"""Gain and offset between two views of the invariant areas."""

from dataclasses import dataclass

import numpy as np

from tilewatch.arrays import Floats

FEWEST_PIXELS = 20
# Between the dark and the bright end. With less, gain cannot be told from offset.
_NARROWEST = 0.015
ENDS = (10, 90)  # percentiles


@dataclass(frozen=True)
class Line:
    gain: float
    offset: float

    def __call__(self, values: Floats) -> Floats:
        return self.gain * values + self.offset


def unfit(reflectance: Floats) -> str | None:
    """Why no line can rest on areas of this brightness; or None.

    >>> unfit(np.full(100, 0.2))
    'the invariant areas span too narrow a range of brightness (0.200 to 0.200; 0.015 is needed)'
    """
    values = reflectance[np.isfinite(reflectance)]
    if len(values) < FEWEST_PIXELS:
        return f"there are too few invariant pixels ({len(values)}; {FEWEST_PIXELS} are needed)"
    dark, bright = np.percentile(values, ENDS)
    if bright - dark < _NARROWEST:
        span = f"{dark:.3f} to {bright:.3f}; {_NARROWEST} is needed"
        return f"the invariant areas span too narrow a range of brightness ({span})"
    return None


def robust_line(x: Floats, y: Floats) -> Line:
    """Tukey's biweight from a start by medians, which ignores cloud or change on a fifth of the points.

    >>> x = np.linspace(0, 1, 40)
    >>> line = robust_line(x, np.where(np.arange(40) % 5, 2 * x + 1, 9))
    >>> round(line.gain, 6), round(line.offset, 6)
    (2.0, 1.0)
    """
    both = np.isfinite(x) & np.isfinite(y)
    order = np.argsort(x[both], kind="stable")
    x, y, half = x[both][order].astype(float), y[both][order].astype(float), len(order) // 2
    run, rise = x[-half:] - x[:half], y[-half:] - y[:half]
    gain = float(np.median(rise[run > 0] / run[run > 0])) if (run > 0).any() else 0.0
    offset = float(np.median(y - gain * x))
    for _ in range(8):
        misfit = y - gain * x - offset
        weight = np.maximum(1 - (misfit / (6.95 * np.median(np.abs(misfit)) + 1e-12)) ** 2, 0) ** 2
        centre, level = np.average(x, weights=weight), np.average(y, weights=weight)
        if not (spread := np.sum(weight * (x - centre) ** 2)):
            break
        gain = float(np.sum(weight * (x - centre) * (y - level)) / spread)
        offset = float(level - gain * centre)
    return Line(gain, offset)
