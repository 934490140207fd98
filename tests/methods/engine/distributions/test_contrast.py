"""The closed forms that everything else builds on."""

import numpy as np
import pytest

from stratci_methods.engine.distributions.contrast import Acceptance
from stratci_sdk import Alternative
from tests.methods.engine.cases import SMALL, WEIGHTS, every_design
from tests.methods.engine.exact import is_extreme


@pytest.mark.parametrize("weights", [*WEIGHTS, (1, 2)], ids=str)
def test_variances_and_representatives_of_every_table(weights):
    for case in every_design(range(2, 7), weights):
        tables = np.array(case.tables[0])
        assert case.contrast.compute_variances(tables, 0) == pytest.approx(case.variances)
        for distribution, representative in zip(
            case.distributions[0], case.contrast.canonicalize_tables(tables, 0), strict=True
        ):
            other = case.get_stratum_distribution(0, representative)
            assert (distribution.values.tolist(), distribution.ways.tolist()) == (
                other.values.tolist(),
                other.ways.tolist(),
            ), case


@pytest.mark.parametrize("alternative", Alternative)
def test_the_acceptance_region_is_the_values_less_extreme_than_the_one_seen(alternative):
    for case in SMALL:
        for effect, flat in zip(*np.unique(case.effects, return_index=True), strict=True):
            values = case.get_distribution(case.choice(np.unravel_index(flat, case.effects.shape))).values
            region = Acceptance.from_contrast(case.contrast, int(effect), alternative)
            lowest = -np.inf if region.lowest is None else float(region.lowest * case.scale)
            highest = np.inf if region.highest is None else float(region.highest * case.scale)
            extreme = is_extreme(values, case.seen(effect), alternative)
            assert (extreme == ((values < lowest) | (values > highest))).all(), (case, effect)
            assert ((values - case.seen(effect)) % int(region.lattice * case.scale) == 0).all()
