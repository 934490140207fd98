"""One stratum's compatible tables, by pair of arm totals."""

import numpy as np

from stratci_methods.engine.numerics import Ints
from stratci_sdk import Stratum


def compute_table_runs(stratum: Stratum, in_control: Ints, in_treated: Ints) -> tuple[Ints, Ints]:
    """The table with maximum `both`, as a column, and the number of tables, by each arm's unobserved events.

    The others follow by turning a `both` and a `neither` into one discordant subject of each kind.
    """
    both = np.minimum(in_treated, stratum.treated_events) + np.minimum(in_control, stratum.control_events)
    min_both = np.maximum(in_treated - stratum.treated_non_events, 0)
    min_both += np.maximum(in_control - stratum.control_non_events, 0)
    treated_only, control_only = in_control + stratum.treated_events - both, in_treated + stratum.control_events - both
    widest = np.array([both, treated_only, control_only, stratum.subjects - both - treated_only - control_only])
    return widest, both - min_both + 1
