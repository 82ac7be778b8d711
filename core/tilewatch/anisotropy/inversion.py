"""RPV parameters from several looks at the same ground (Liu 2017)."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from tilewatch.anisotropy import descent
from tilewatch.anisotropy.model import PRIOR_K, PRIOR_K_SD, PRIOR_THETA, PRIOR_THETA_SD, Outcome, geometry
from tilewatch.arrays import Floats, Integers, as_floats
from tilewatch.cubes import Cube, by_block
from tilewatch.errors import InputError

_PRIOR_LED = 0.75  # of the prior's standard deviation, left in both k and theta
_PIXELS_AT_ONCE = 1500  # whose terms stay in the processor's cache
_FIXED_PRIOR = [[PRIOR_K], [PRIOR_THETA], [PRIOR_K_SD], [PRIOR_THETA_SD]]


@dataclass(frozen=True)
class Retrieval:
    """Parameters and their posterior standard deviations.

    `flag` is 0, or 3 where the shape is mostly the prior's. The rest is NaN where it is 13 (too few looks),
    14 (no convergence) or 16 (looks too alike).
    """

    rho: Floats
    k: Floats
    theta: Floats
    cost: Floats
    count: Integers
    rho_sd: Floats
    k_sd: Floats
    theta_sd: Floats
    flag: Integers


def invert_rpv(
    reflectance: ArrayLike,
    sun_zenith: ArrayLike,
    view_zenith: ArrayLike,
    relative_azimuth: ArrayLike,
    *,
    lazy: bool = False,
) -> Retrieval:
    """Fit the RPV model to each pixel's looks. A look with any NaN is left out.

    Each angle has the shape of `reflectance`, or one value for each look, or one value in all.

    Args:
        reflectance: From 0 to 1, with the looks on axis 0 or named, and any shape of pixels.
        sun_zenith: Degrees from straight up.
        view_zenith: Degrees from straight up.
        relative_azimuth: Degrees. 0 is the hot spot, with the sun behind the sensor.
        lazy: Whether to give Dask arrays, in which a block is worked out only when it is computed.

    Returns:
        For each pixel `rho`, `k` and `theta` (see `rpv`), their standard deviations, the `count` of looks
        and a `flag`. `cost` is half the sum of the squared, standardised misfits of the looks, at an error
        of 0.005 + 5%, and of the prior.

    >>> from tilewatch import rpv
    >>> view, azimuth = np.tile([10, 30, 50, 60], 2), np.repeat([20, 160], 4)
    >>> fit = invert_rpv(rpv(0.2, 0.8, -0.1, 40, view, azimuth), 40, view, azimuth)
    >>> [round(float(each), 3) for each in (fit.rho, fit.k, fit.theta)]
    [0.2, 0.8, -0.1]
    """
    looks = Cube.of(reflectance, "reflectance")
    angles = {"sun_zenith": sun_zenith, "view_zenith": view_zenith, "relative_azimuth": relative_azimuth}
    beside = (looks.beside(angle, name) for name, angle in angles.items())
    return Retrieval(
        *by_block(lambda *block: list(vars(invert_from(None, *block)).values()), looks, *beside, lazy=lazy)
    )


def invert_from(
    prior: Floats | None,
    reflectance: ArrayLike,
    sun_zenith: ArrayLike,
    view_zenith: ArrayLike,
    relative_azimuth: ArrayLike,
) -> Retrieval:
    """`invert_rpv`, given k, theta, k_sd and theta_sd for each pixel on axis 0. None is the fixed prior."""
    values = as_floats(reflectance, "reflectance")
    if values.ndim == 0:
        raise InputError("reflectance needs its looks on axis 0, but is a single number")
    angles = {"sun_zenith": sun_zenith, "view_zenith": view_zenith, "relative_azimuth": relative_azimuth}
    flat = (len(values), math.prod(values.shape[1:]))
    by_look = [_by_look(angle, name, values.shape) for name, angle in angles.items()]
    # Angles that all the pixels share stay one column.
    columns = [
        each.reshape(-1, 1) if each.size == len(each) else np.broadcast_to(each, values.shape).reshape(flat)
        for each in by_look
    ]
    looks, expected, results = values.reshape(flat), np.empty((4, flat[1])), np.empty((9, flat[1]))
    expected[:] = _FIXED_PRIOR if prior is None else prior.reshape(expected.shape)
    for part in (slice(first, first + _PIXELS_AT_ONCE) for first in range(0, flat[1], _PIXELS_AT_ONCE)):
        own = looks[:, part]
        terms = geometry(*(each[:, part] if each.shape[1] > 1 else each for each in columns))
        arrays = (np.array(np.broadcast_to(each, own.shape), float, order="C") for each in (own, *terms))
        results[:, part] = descent.invert_pixels(expected[:, part].copy(), *arrays)
    *fit, count, rho_sd, k_sd, theta_sd, flag = results.reshape(9, *values.shape[1:])
    vague = (np.stack([k_sd, theta_sd]) > _PRIOR_LED * expected[2:].reshape(2, *values.shape[1:])).all(axis=0)
    flag = np.where(vague, Outcome.PRIOR_LED, flag).astype(np.uint8)
    rho, k, theta, cost = fit
    return Retrieval(rho, k, theta, cost, count.astype(np.int64), rho_sd, k_sd, theta_sd, flag)


def _by_look(degrees: ArrayLike, name: str, shape: tuple[int, ...]) -> Floats:
    angle = as_floats(degrees, name)
    aligned = angle.reshape(angle.shape + (1,) * (len(shape) - angle.ndim))
    lengths: tuple[int, ...] = aligned.shape
    if len(lengths) > len(shape) or any(n not in (1, m) for n, m in zip(lengths, shape, strict=True)):
        raise InputError(f"{name} has shape {angle.shape}, but reflectance has {shape}: put looks on axis 0")
    return aligned
