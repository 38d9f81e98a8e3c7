"""The largest input that is accepted. Each limit is far above real use."""

ROWS = 20_000_000
COLUMNS = 20_000
PERIODS = 10_000
COVARIATES = 200
LEVELS = 200
COUNT = 1e12
TRIALS = 1e10
#: Positive exposures lie between the reciprocal of this and this; so do covariates' spreads.
MAGNITUDE = 1e50
#: The pairs of a drug and an event that are listed, zeros included, from a row a report.
FILLED_CELLS = 2_000_000
#: Agencies hide counts below 5, 10, 11, 16 or 20. A larger least count suggests no threshold.
LARGEST_THRESHOLD = 20
