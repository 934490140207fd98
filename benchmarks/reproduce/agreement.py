"""Whether a figure differs from the paper's by more than both sides' Monte Carlo error and the paper's rounding."""

import math

from scipy.stats import fisher_exact, norm

PAPERS_REPLICATIONS = 100
ROUNDING = 0.005
#: Some 200 figures are compared, so two standard errors would flag about ten of them by chance.
STANDARD_ERRORS = 3


def width_differs(width, error, replications, printed):
    """Return whether `width` differs from `printed`. The paper gives no errors, so its variance is taken as ours."""
    papers_error = error * math.sqrt(replications / PAPERS_REPLICATIONS)
    return abs(width - printed) > ROUNDING + STANDARD_ERRORS * math.hypot(error, papers_error)


def coverage_differs(coverage, replications, printed):
    """Return whether `coverage` differs from `printed` by Fisher's exact test, which is valid near 100%."""
    counts = [_count_hits_and_misses(coverage, replications), _count_hits_and_misses(printed, PAPERS_REPLICATIONS)]
    return fisher_exact(counts).pvalue < 2 * norm.sf(STANDARD_ERRORS)


def _count_hits_and_misses(coverage, replications):
    hits = round(coverage * replications)
    return hits, replications - hits
