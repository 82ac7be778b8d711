"""The Ross-Li kernels, and the compiled loops that learn and apply their weights. Pixels lie in one row."""

import math

import numpy as np

from tilewatch.arrays import Floats
from tilewatch.kernels import kernel

# Degrees. Beyond it the crowns' kernel runs away with the secant, and real ground does not follow.
STEEPEST = 70.0
# The NDVI at which the weights are stated, and which stands in for an unknown one: the middle of land's.
MIDDLE_NDVI = 0.5
# At the flux sites 998 in 1,000 factors of red and NIR lie between 0.6 and 1.6.
LARGEST_FACTOR = 2.0
# Days. Cloudy places have few looks on consecutive days. Over more than a week or so, leaves grow and fall.
LONGEST_GAP = 8
# A reflectance under the atmospheric correction's own error has no logarithm worth comparing.
DARKEST = 0.005
# A pair's weight falls to nothing (Tukey's biweight) where the typical shape leaves it this far apart, in log
# reflectance, RMS over the bands. A forest's own shape does up to half as much; cloud and shadow do more.
FARTHEST = 0.6
PRODUCTS = 10  # of the four terms with each other: the lower triangle, row by row


@kernel
def kernels(sun_zenith: float, view_zenith: float, relative_azimuth: float) -> tuple[float, float]:
    """Ross-Thick, for leaves, and reciprocal Li-Sparse with MODIS's crowns. NaN if any angle is."""
    if not math.isfinite(sun_zenith + view_zenith + relative_azimuth):
        return math.nan, math.nan
    sun, view = math.radians(min(sun_zenith, STEEPEST)), math.radians(min(view_zenith, STEEPEST))
    cos_sun, cos_view, cos_azimuth = math.cos(sun), math.cos(view), math.cos(math.radians(relative_azimuth))
    tan_sun, tan_view = math.sin(sun) / cos_sun, math.sin(view) / cos_view
    tangents, path = tan_sun * tan_view, 1 / cos_sun + 1 / cos_view
    cos_phase = min(cos_sun * cos_view * (1 + tangents * cos_azimuth), 1.0)
    leaves = (math.asin(cos_phase) * cos_phase + math.sqrt(1 - cos_phase**2)) / (cos_sun + cos_view)
    apart = tan_sun**2 + tan_view**2 - 2 * tangents * cos_azimuth + tangents**2 * (1 - cos_azimuth**2)
    cos_t = 2 * math.sqrt(abs(apart)) / path
    overlap = (math.acos(cos_t) - math.sqrt(1 - cos_t**2) * cos_t) * path / math.pi if cos_t < 1 else 0.0
    return leaves - math.pi / 4, overlap - path + (1 + cos_phase) / (2 * cos_sun * cos_view)


@kernel
def greenness(ndvi: float) -> float:
    """What the weights' slopes are multiplied by. Water and snow count as bare ground."""
    return min(max(ndvi, 0.0), 1.0) - MIDDLE_NDVI if math.isfinite(ndvi) else 0.0


@kernel
def add_pairs(
    values: Floats, angles: Floats, ndvi: Floats, day: int, typical: Floats, last: Floats, sums: Floats
) -> None:
    """Pair each look with its pixel's last one, add the pair to `sums`, and put the look in `last`.

    `values` is (band, pixel), `angles` (3, pixel) and `typical` (band, 2). `last` and `sums` have a row for
    each pixel. In `last` it is the day, the two kernels, the greenness, and each band's level.
    """
    bands, steps = len(values), np.empty(len(values))
    for pixel in range(len(ndvi)):
        seen = False
        for band in range(bands):
            seen |= DARKEST < values[band, pixel] < math.inf
        if not seen or ndvi[pixel] < 0:  # water's glint tells nothing of the ground that it may leave
            continue
        leaves, crowns = kernels(angles[0, pixel], angles[1, pixel], angles[2, pixel])
        if math.isnan(leaves):
            continue
        green, squares, shared = greenness(ndvi[pixel]), 0.0, 0
        for band in range(bands):
            level = math.nan
            if DARKEST < values[band, pixel] < math.inf:
                level = math.log(values[band, pixel]) - typical[band, 0] * leaves - typical[band, 1] * crowns
            steps[band] = level - last[pixel, 4 + band]
            last[pixel, 4 + band] = level
            if math.isnan(steps[band]):
                steps[band] = 0  # as if the typical shape were right
            else:
                squares, shared = squares + steps[band] ** 2, shared + 1
        if shared and day - last[pixel, 0] <= LONGEST_GAP:
            # One NDVI for both looks, or its own noise would pass for a change of shape.
            both = (green + last[pixel, 3]) / 2
            by_leaves, by_crowns = leaves - last[pixel, 1], crowns - last[pixel, 2]
            terms = by_leaves, by_crowns, both * by_leaves, both * by_crowns
            weight = max(1 - squares / (shared * FARTHEST**2), 0.0) ** 2
            for row in range(4):
                for column in range(row + 1):
                    sums[pixel, row * (row + 1) // 2 + column] += weight * terms[row] * terms[column]
                for band in range(bands):
                    sums[pixel, PRODUCTS + 4 * band + row] += weight * terms[row] * steps[band]
        last[pixel, 0], last[pixel, 1], last[pixel, 2], last[pixel, 3] = day, leaves, crowns, green


@kernel
def terms_to_standard(angles: Floats, ndvi: Floats, sun_zenith: float) -> Floats:
    """As (4, pixel), what each weight adds to log reflectance on the way to nadir. 0 with no angles."""
    terms = np.zeros((4, len(ndvi)), np.float32)
    to_leaves, to_crowns = kernels(sun_zenith, 0.0, 0.0)
    sun = view = azimuth = leaves = crowns = math.nan
    for pixel in range(len(ndvi)):
        # Angles come on a coarser grid than the bands, so the last pixel's often serve.
        if angles[0, pixel] != sun or angles[1, pixel] != view or angles[2, pixel] != azimuth:
            sun, view, azimuth = angles[0, pixel], angles[1, pixel], angles[2, pixel]
            leaves, crowns = kernels(sun, view, azimuth)
        if not math.isnan(leaves):
            green = greenness(ndvi[pixel])
            terms[0, pixel], terms[1, pixel] = to_leaves - leaves, to_crowns - crowns
            terms[2, pixel], terms[3, pixel] = green * (to_leaves - leaves), green * (to_crowns - crowns)
    return terms
