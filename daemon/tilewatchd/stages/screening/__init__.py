"""Which images and pixels can be trusted. The steps run in the order of their names here.

The names stand apart from the steps, so that `status` can read their results without loading GDAL.
"""

VARIOGRAMS, GROUPS, ANOMALIES = "screening.variograms", "screening.groups", "screening.anomalies"
VERDICTS = "screening"
PIXELS, REMAINDERS, USE = "screening.pixels", "screening.remainders", "screening.use"
