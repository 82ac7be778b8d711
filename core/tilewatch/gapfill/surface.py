"""A smooth surface through an image with gaps, from thin-plate splines on block means."""

import itertools

import numpy as np
import scipy

from tilewatch.arrays import Floats, Mask, block_means
from tilewatch.gapfill.spline import fit_spline, radial

# A spline's cost grows with the cube of its knots. Larger images are fitted in overlapping patches.
_MOST_BLOCKS = 1024
_PATCH, _STRIDE = 20, 14  # in blocks
_FEWEST_BLOCKS = 6


def smooth_surface(image: Floats, block: int, wanted: Mask) -> Floats:
    """A value at every pixel, in full detail where `wanted`. `block` is odd, and `image` has a valid pixel.

    A large image gets a coarse surface, which carries across wide gaps, plus local splines on what that
    leaves. They are blended with weights that fall to zero at each patch's edge, so that no seam shows.
    """
    if np.prod(np.ceil(np.divide(image.shape, block))) <= _MOST_BLOCKS:
        return _one_spline(image, block)
    coarse = smooth_surface(image, 3 * block, wanted)
    residual = image - coarse
    detail, weights = np.zeros(image.shape), np.zeros(image.shape)
    for patch in itertools.product(*(_spans(length, block) for length in image.shape)):
        weight = np.outer(*(np.hanning(length + 2)[1:-1] for length in residual[patch].shape))
        weights[patch] += weight
        valid = np.isfinite(residual[patch])
        if wanted[patch].any() and valid.any():
            # Far from its data a local spline only extrapolates, so it gives way to the coarse surface.
            trust = np.exp(-((scipy.ndimage.distance_transform_edt(~valid) / (3 * block)) ** 2))
            detail[patch] += weight * trust * _one_spline(residual[patch], block)
    return coarse + detail / weights


def covariate_part(image: Floats, covariates: Floats, block: int) -> Floats:
    """What the covariates explain, fitted together with one spline on as fine blocks as that allows."""
    while np.prod(np.ceil(np.divide(image.shape, block))) > _MOST_BLOCKS:
        block += 2
    means, valid = block_means(image, block), np.isfinite(image)
    known = np.isfinite(means)
    if known.sum() < _FEWEST_BLOCKS + len(covariates) or not len(covariates):
        return np.zeros(image.shape)
    centre, scale = covariates[:, valid].mean(axis=1), np.maximum(covariates.std(axis=(1, 2)), 1e-6)
    standard = (covariates - centre[:, None, None]) / scale[:, None, None]
    at_knots = np.array([block_means(np.where(valid, each, np.nan), block)[known] for each in standard])
    slopes = fit_spline(np.argwhere(known) * float(block), means[known], covariates=at_knots.T).slopes
    return np.tensordot(slopes, standard, 1)


def _spans(length: int, block: int) -> list[slice]:
    starts = range(0, max(length - (_PATCH - _STRIDE) * block, 1), _STRIDE * block)
    return [slice(start, start + _PATCH * block) for start in starts]


def _one_spline(image: Floats, block: int) -> Floats:
    means = block_means(image, block)
    known = np.isfinite(means)
    if known.sum() < _FEWEST_BLOCKS:
        return np.full(image.shape, np.nanmean(image))
    centres = np.argwhere(known) * block + block // 2
    spline = fit_spline(centres.astype(float), means[known])

    # The knots lie on pixels, so the sum over knots at every pixel is one convolution.
    rows, columns = np.multiply(means.shape, block)
    weights = np.zeros((rows, columns))
    weights[tuple(centres.T)] = spline.weights
    offsets = np.add.outer(np.arange(1.0 - rows, rows) ** 2, np.arange(1.0 - columns, columns) ** 2)
    size = [scipy.fft.next_fast_len(length, True) for length in offsets.shape]
    wrapped = scipy.fft.irfft2(scipy.fft.rfft2(radial(offsets), size) * scipy.fft.rfft2(weights, size), size)
    bent = wrapped[rows - 1 :, columns - 1 :][: image.shape[0], : image.shape[1]]
    return np.asarray(bent + spline.flat_part(np.moveaxis(np.indices(image.shape, float), 0, -1)))
