"""Which images and pixels can be trusted. The steps run in the order of their names here.

The names stand apart from the steps, so that `status` can read their results without loading GDAL.
"""

VARIOGRAMS, PIXELS = "screening.variograms", "screening.pixels"
GROUPS, ANOMALIES, VERDICTS = "screening.groups", "screening.anomalies", "screening"
REMAINDERS, USE = "screening.remainders", "screening.use"
