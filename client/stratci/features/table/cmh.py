"""The Cochran-Mantel-Haenszel test of no association, which a table can print beside its own P-values."""

import math
from typing import NamedTuple

from stratci_sdk.trial import Stratum, Trial

#: The one policy that gives the missing an outcome. Under any other, the test takes the observed.
NON_RESPONDER = "non-responder"


class CmhTest(NamedTuple):
    """The statistic is chi-squared with one degree of freedom, in large samples. The P-value is two-sided."""

    statistic: float
    p_value: float


def compute_cmh_test(trial: Trial, missing: str | None) -> CmhTest | None:
    """Return Mantel and Haenszel's (1959) test without continuity correction, or None if its variance is 0."""
    deviations, variances = [], []
    for stratum in trial.strata if missing == NON_RESPONDER else map(Stratum.observed, trial.strata):
        if stratum.has_both_arms:
            size, events = stratum.subjects, stratum.treated_events + stratum.control_events
            margins = stratum.treated_total * stratum.control_total * events * (size - events)
            deviations.append((stratum.treated_events * size - stratum.treated_total * events) / size)
            variances.append(margins / (size**2 * (size - 1)))
    if not any(variances):
        return None
    statistic = math.fsum(deviations) ** 2 / math.fsum(variances)
    return CmhTest(statistic, math.erfc(math.sqrt(statistic / 2)))
