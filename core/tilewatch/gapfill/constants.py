"""The constants of `auto`."""

from typing import NamedTuple


class Auto(NamedTuple):
    # Kinds of ground.
    kinds: int = 3  # each costs as much again, and a fourth gains about 1%
    fewest_of_a_kind: int = 60  # pixels, on average: fewer would make a noisy course
    taught: int = 600  # pixels, which give a level to a twentieth of their scatter
    sorting_rounds: int = 6  # after which few pixels move
    memory: float = 1000  # days: a pixel is sorted by what it is like of late
    independent: int = 8  # pixels near each other err together, so a few are worth at most so many

    # What is carried from the image into its gaps.
    unlike: float = 1.5  # deviations beyond all the ground seen, at which half is carried. Water lies further
    # Of the land, that a newest image must show for its level to be believed in full. On real series, what
    # is seen between clouds lies twice as far from the other dates as a whole image does.
    believed_share: float = 0.5

    # The image's own pattern.
    fewest_pixels: int = 25  # below which there are too few to learn it from
    enough_pixels: int = 60  # from which it counts fully,
    enough_share: float = 0.03  # if they are also this share of the land, and so more than one corner
    squares: int = 9  # that it is learnt from, on a tile that is larger than they are
    square_side: int = 64  # pixels, which is past the far range
    regressed: int = 20_000  # pixels: hundreds for each coefficient
    most_features: int = 28  # the cost grows with their square, and the weakest add little
    level_weight: float = 0.01  # of the values themselves in the regression, beside the steps
    rough_weight: float = 40  # that weight where the rest is white noise. It is about 1 for NDVI
    spread_cell: int = 8  # pixels, across which another date's anomaly is carried into its gaps
    doubt: float = 1.12  # on the deviation: the process takes its weights and the regression as known

    # Kriging.
    ranges: tuple[float, float] = (4.0, 40.0)  # pixels: a field, and a valley
    groups: int = 32  # of pixels, whose likelihood gives the weights,
    group_size: int = 48  # and which are small, since the cost grows with their cube
    kriging_rounds: int = 12  # after which the weights hardly move
    cell: int = 24  # pixels a side, that are predicted together
    feather: int = 2  # pixels, by which a cell reaches into the next and is blended with it,
    widest_feather: float = 0.25  # and that as a share of a cell with the fewest neighbours
    reach: int = 48  # pixels, from which a cell is predicted
    neighbours: int = 340  # the cost grows with their cube, and the nearest screen the rest
    many_gaps: int = 7000  # pixels, past which cells take fewer neighbours,
    fewest_neighbours: int = 64  # but never under so many,
    large_cell: int = 44  # and are larger where even that would take too long


AUTO = Auto()
