"""The state-space model (Fassò and Cameletti 2009; Pérez-Goya 2019, chapter 4).

An image is a regression, plus a level that follows an AR(1) process, plus noise that is correlated in space.
"""

from dataclasses import dataclass
from itertools import product

import numpy as np
import scipy

from tilewatch.arrays import Floats, Integers, Mask, mean_of_valid
from tilewatch.blocks import Arrays, Blocks, Window, cells, shape_of
from tilewatch.gapfill.cases import Case, Estimate, Gaps

# The filter's cost grows with the cube of its sites, so like the thesis it takes a few hundred.
_OBSERVED_SITES, _GAP_SITES, _KRIGING_SITES = 180, 60, 500
_CELL = 64  # pixels a side, whose gaps are kriged together
# The M-step picks these from grids, so that each correlation matrix is factored once and not in every round.
_RANGES, _NUGGETS = (
    (0.01, 0.025, 0.06, 0.15, 0.4, 1.0),
    (0.02, 0.1, 0.3, 0.6),
)  # shares of the side and the sill
_PERSISTENCE = np.linspace(0, 0.98, 50)[:, None]
_ROUNDS, _TINY = 25, 1e-10


@dataclass(frozen=True)
class _Model:
    """`level` and `level_variance` are the smoothed state on the target's date."""

    coefficients: Floats
    errors: Floats
    level: float
    level_variance: float
    sill: float
    reach: float
    nugget: float


@dataclass(frozen=True)
class _Scales:
    """The values' `centre` and `scale`, each other date's level, and each covariate's mean and deviation."""

    centre: float
    scale: float
    offsets: Floats
    means: Floats
    deviations: Floats

    def regressors(self, case: Case, covariates: Floats) -> Floats:
        """As (row, column, term)."""
        usual = (mean_of_valid(case.others - self.offsets[:, None, None]) - self.centre) / self.scale
        standard = (covariates - self.means[:, None, None]) / self.deviations[:, None, None]
        return np.stack([np.ones(usual.shape), usual, *standard], axis=2)


@dataclass(frozen=True)
class _Kriging:
    """`whiten` takes the correlation out of the observed `sites`, as it has out of their `residuals`."""

    gaps: Gaps
    scales: _Scales
    model: _Model
    sites: Integers
    whiten: Floats
    residuals: Floats

    def __call__(self, window: Window) -> Arrays:
        case = self.gaps.patched(window)
        model = self.model
        regressors = self.scales.regressors(case, self.gaps.covariates_in(window))
        wanted = case.gaps
        estimate, sd = np.full((2, *wanted.shape), np.nan)
        # Dates differ in roughness, so the target's residuals set the sill, and the pooled one counts as ten.
        sill = (self.residuals @ self.residuals + 10 * model.sill) / (len(self.sites) + 10)
        for cell in cells(wanted.shape, _CELL):
            own = wanted[cell]
            places = np.argwhere(own) + [a.start + b.start for a, b in zip(window, cell, strict=True)]
            weights = _correlation(places, self.sites, model.reach, model.nugget) @ self.whiten.T
            left = 1 - weights @ self.whiten.sum(axis=1)
            estimate[cell][own] = (
                regressors[cell][own] @ model.coefficients + model.level + weights @ self.residuals
            )
            sd[cell][own] = np.sqrt(sill * (1 - (weights**2).sum(axis=1)) + left**2 * model.level_variance)
        return {"value": self.scales.centre + self.scales.scale * estimate, "sd": self.scales.scale * sd}

    @property
    def coefficients(self) -> list[tuple[float, float]]:
        """In the variable's unit, for each unit of the mean image and of each covariate."""
        units = np.array([self.scales.scale, 1, *(self.scales.scale / self.scales.deviations)])
        slopes = self.model.coefficients * units + self.scales.centre * (np.arange(len(units)) == 0)
        return list(zip(slopes.tolist(), (self.model.errors * units).tolist(), strict=True))


def ssm(blocks: Blocks, gaps: Gaps) -> Estimate:
    if (kriging := blocks.learn(_learn, gaps)) is None:
        return Estimate(blocks.apply(_no_answer))
    return Estimate(blocks.apply(kriging, gaps.depth, _CELL), kriging.coefficients)


def _no_answer(window: Window) -> Arrays:
    return {"value": np.full(shape_of(window), np.nan)}


def _learn(gaps: Gaps) -> _Kriging | None:
    case = gaps.patched(None)
    covariates = gaps.covariates_in(None)
    places = np.column_stack(np.divmod(gaps.inside.sample(), gaps.inside.shape[1]))
    usable = np.isfinite(case.cube[:, 0]).sum(axis=0) > 1
    observed = usable & np.isfinite(case.image[0])
    sites = np.append(_sample(observed, _OBSERVED_SITES), _sample(usable & ~observed, _GAP_SITES))
    if not len(sites):
        return None
    values = case.cube[:, 0, sites].astype(float)
    centre = float(np.nanmean(values))
    scale = float(np.nanstd(values)) or 1.0
    offsets = _offsets(values)
    deviations = np.array([each.std() or 1 for each in covariates])
    scales = _Scales(centre, scale, np.delete(offsets, case.target), covariates.mean(axis=(1, 2)), deviations)
    (regressors,) = scales.regressors(case, covariates)
    table = _table((values - centre) / scale, offsets / scale, regressors[sites], case.target)
    model = _fit(table, places[sites], case, max(gaps.inside.shape))

    sites = _sample(observed, _KRIGING_SITES)
    whiten = np.linalg.inv(
        np.linalg.cholesky(_correlation(places[sites], places[sites], model.reach, model.nugget))
    )
    residuals = (case.image[0, sites] - centre) / scale - regressors[sites] @ model.coefficients - model.level
    return _Kriging(gaps, scales, model, places[sites], whiten, whiten @ residuals)


def _sample(mask: Mask, most: int) -> Integers:
    return np.random.default_rng(0).choice(np.flatnonzero(mask), min(most, int(mask.sum())), replace=False)


def _offsets(values: Floats) -> Floats:
    """Each date's level. Without it, the mean image would show which dates each pixel was seen on."""
    offsets = np.zeros(len(values))
    for _ in range(10):
        offsets = np.nan_to_num(mean_of_valid((values - mean_of_valid(values - offsets[:, None])).T))
    return offsets


def _table(values: Floats, offsets: Floats, regressors: Floats, target: int) -> Floats:
    """(date, site, [1, mean image, covariates, value]). Covariates are known on the target's date alone."""
    table = np.zeros((*values.shape, regressors.shape[1] + 1))
    table[target, :, :-1], table[:, :, 0], table[:, :, -1] = regressors, 1, values
    for date in range(len(values)):  # a date is left out of its own mean image, as it is in a gap
        table[date, :, 1] = mean_of_valid(np.delete(values - offsets[:, None], date, axis=0))
    return table


def _correlation(first: Integers, second: Integers, reach: float, nugget: float) -> Floats:
    distance = scipy.spatial.distance.cdist(first, second)
    return np.where(distance == 0, 1, (1 - nugget) * np.exp(-distance / reach))


def _moments(table: Floats, correlation: Floats) -> tuple[Floats, float]:
    """Each date's products of whitened columns, which are all that EM needs; and the log determinant."""
    grams, log_determinant = np.zeros((len(table), table.shape[2], table.shape[2])), 0.0
    for date, rows in enumerate(table):
        if (seen := np.isfinite(rows[:, -1])).any():
            factor = scipy.linalg.cholesky(correlation[seen][:, seen], lower=True, check_finite=False)
            white = scipy.linalg.solve_triangular(factor, rows[seen], lower=True, check_finite=False)
            grams[date] = white.T @ white
            log_determinant += 2 * np.log(factor.diagonal()).sum()
    return grams, log_determinant


def _fit(table: Floats, sites: Integers, case: Case, side: int) -> _Model:
    shapes = [(share * side, nugget) for share, nugget in product(_RANGES, _NUGGETS)]
    moments = [_moments(table, _correlation(sites, sites, *shape)) for shape in shapes]
    grams, log_determinants = (np.array(each) for each in zip(*moments, strict=True))
    count, spacing = np.isfinite(table[:, :, -1]).sum(), np.diff(case.days)
    lags = np.maximum(spacing / max(float(np.median(spacing)), 1), 0.1)  # images of one day may still differ
    contrast = np.r_[0, -1, np.zeros(table.shape[2] - 3), 1]  # takes a row of the table to its residual
    best, sill, links, variance = 0, 1.0, 0.5**lags, 1.0
    for _ in range(_ROUNDS):
        information = grams[best, :, 0] / sill
        level, spread, lagged = _smooth(information[:, 0], information @ contrast, links, variance)
        links, variance = _dynamics(level**2 + spread, level[1:] * level[:-1] + lagged, lags)
        total = grams[best].sum(axis=0)
        right = total[:-1, -1] - level @ grams[best, :, 0, :-1]
        contrast = np.r_[-np.linalg.lstsq(total[:-1, :-1], right, rcond=1e-9)[0], 1]
        squares = grams @ contrast @ contrast - 2 * level * (grams[:, :, 0] @ contrast)
        sills = np.maximum((squares + (level**2 + spread) * grams[:, :, 0, 0]).sum(axis=1) / count, _TINY)
        best = int(np.argmin(count * np.log(sills) + log_determinants))
        sill = sills[best]
    errors = _standard_errors(grams[best, :, :-1, :-1] / sill, links, variance)
    return _Model(-contrast[:-1], errors, level[case.target], spread[case.target], sill, *shapes[best])


def _standard_errors(information: Floats, links: Floats, variance: float) -> Floats:
    """From each date's information on the coefficients, less what its unknown level takes of that.

    NaN for a term of which the data say nothing, such as a covariate on a date with no look.
    """
    places = np.append(0, np.log(np.maximum(links, _TINY)).cumsum())
    prior, shared = variance * np.exp(-np.abs(places[:, None] - places)), information[:, 0]
    levels = np.linalg.solve(np.eye(len(prior)) + prior * shared[:, 0], prior)
    variances = np.linalg.pinv(information.sum(axis=0) - shared.T @ levels @ shared, 1e-13).diagonal()
    return np.sqrt(np.where(information.sum(axis=0).diagonal() > 0, np.abs(variances), np.nan))


def _smooth(
    precision: Floats, evidence: Floats, links: Floats, variance: float
) -> tuple[Floats, Floats, Floats]:
    """The Kalman filter and smoother: means, variances, and covariances of successive dates."""
    level, spread, ahead = np.zeros((3, len(precision)))
    for t, link in enumerate([0, *links]):
        ahead[t] = link**2 * spread[t - 1] + (1 - link**2) * variance
        spread[t] = 1 / (1 / ahead[t] + precision[t])
        level[t] = spread[t] * (link * level[t - 1] / ahead[t] + evidence[t])
    gains = spread[:-1] * links / ahead[1:]
    for t in reversed(range(len(links))):
        level[t] += gains[t] * (level[t + 1] - links[t] * level[t])
        spread[t] += gains[t] ** 2 * (spread[t + 1] - ahead[t + 1])
    return level, spread, gains * spread[1:]


def _dynamics(squares: Floats, products: Floats, lags: Floats) -> tuple[Floats, float]:
    """The likeliest correlation of each date with the next, and the level's stationary variance."""
    links = _PERSISTENCE**lags
    shocks = (squares[1:] - 2 * links * products + links**2 * squares[:-1]) / (1 - links**2)
    variances = np.maximum((squares[0] + shocks.sum(axis=1)) / len(squares), _TINY)
    best = np.argmin(len(squares) * np.log(variances) + np.log(1 - links**2).sum(axis=1))
    return links[best], float(variances[best])
