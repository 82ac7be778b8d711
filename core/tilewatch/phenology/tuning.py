"""The constants by which seasons are found. `benchmarks/seasons.py` cross-validates those marked "tuned"."""

from typing import NamedTuple


class Tuning(NamedTuple):
    """Times are in days."""

    # The curve.
    stiffness: float = 6e4  # times the square of noise over swing. Tuned: it bends within about ten days
    quietest: float = 0.05  # of the variable's least change: the noise that even the steadiest ground has
    hazy_dip: float = 2.0  # deviations, by which a doubtful look may read too low
    dormant_gap: float = 40.0  # a longer one between two low values is winter
    dormant_weight: float = 0.1  # looks a day, with which such a gap is held at the dormant level
    enough_days: float = 150.0  # of a year's looks, to show its dormant level and its swing
    fewest_looks: int = 6  # with fewer, a rise and a fall are not told from noise
    # Which peaks are seasons.
    swing_share: float = 0.5  # tuned: a dip of less is a dry spell within one season...
    surely_apart: float = 2.0  # ...unless it is of so many least changes. Tuned
    longest_top: float = 270.0  # ground that stays green for longer has changed, and has had no season
    least_seen: float = 180.0  # of a year, before it can be said to have had none
    # Which dates are given.
    longest_gap: float = 90.0  # a whole rise fits in this, so a date within it would be a guess
    settled_days: float = 30.0  # without a new high or low, after which a rise or a fall is over
    # Their standard deviations.
    gap_error: float = 0.2  # of the gap around a date. A date anywhere in it at random would have 0.29
    near_days: float = 30.0  # the looks that are so near a date share in averaging out its noise
    top_error: float = 0.2  # of the time spent above 90%, anywhere in which the peak might lie
    # Against earlier years.
    years: int = 5  # enough for a median, and few enough to follow a change of farming
    same_season: float = 60.0  # further from another year's start, it is another crop
    unripe_error: float = 4.0  # what the unknown height of a season adds to the deviation of its start


TUNING = Tuning()
