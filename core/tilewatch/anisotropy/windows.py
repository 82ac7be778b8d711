"""Retrievals for a window of days, which is widened for the pixels that it leaves without one."""

from collections.abc import Callable
from dataclasses import fields

import numpy as np

from tilewatch.anisotropy.inversion import Retrieval, invert_from
from tilewatch.anisotropy.model import Outcome
from tilewatch.arrays import Floats, Mask, ratio

# Reflectance, and the three angles, with looks on axis 0; and each look's days from the window's middle.
Looks = tuple[Floats, Floats, Floats, Floats, Floats]
_CHANGE_A_DAY = 0.008  # of rho: about what a canopy does in spring and autumn


def margins(widen: int) -> list[int]:
    """The days that are added on either side, in turn."""
    return sorted({(widen + 1) // 2, widen} - {0})


def invert_window(
    looks_within: Callable[[int], Looks], widen: int, wanted: Mask | bool = True, prior: Floats | None = None
) -> Retrieval:
    """`looks_within(days)` gives the looks of the window and so many days either side, `widen` at most.

    `prior` has each pixel's expected k and theta, and their standard deviations, on axis 0. Without it, all
    pixels share the fixed prior.
    """
    fit = invert_from(prior, *looks_within(0)[:4])
    for margin in margins(widen):
        if not (short := np.isin(fit.flag, (Outcome.TOO_FEW_LOOKS, Outcome.DEGENERATE)) & wanted).any():
            break
        *arrays, days = looks_within(margin)
        values, *angles = (each[:, short] for each in arrays)
        wide = invert_from(None if prior is None else prior[:, short], values, *angles)
        found = np.isfinite(wide.rho)
        # Looks to one side show the ground of another date. Those on both sides still miss a season's bend.
        offset, away = ratio(
            np.stack([days, np.abs(days)]) @ np.isfinite(values), np.isfinite(values).sum(axis=0)
        )
        wide.rho_sd[:] = np.hypot(wide.rho_sd, wide.rho * _CHANGE_A_DAY * np.hypot(offset, away / 3))
        wide.flag[found] = Outcome.WIDENED
        for field in fields(fit):
            getattr(fit, field.name)[short] = getattr(wide, field.name)
    return fit
