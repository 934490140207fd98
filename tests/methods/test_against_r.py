"""Values that R gave for random tables. `tests/reference/data/r_values.R` made them."""

import json
from pathlib import Path

import pytest

from stratci_sdk import Trial
from tests import reference
from tests.methods.checks import run_method

ENTRIES = json.loads((Path(reference.__file__).parent / "data" / "r_values.json").read_text("utf-8"))["entries"]


@pytest.mark.quick_sample(1)
@pytest.mark.parametrize("name", sorted({name for entry in ENTRIES for name in entry["results"]}))
def test_estimates_and_intervals(name):
    method, estimand = name.split()
    entries = [entry for entry in ENTRIES if name in entry["results"]]
    assert len(entries) > 80
    for entry in entries:
        result = run_method(method, Trial.from_counts(entry["strata"]), entry["confidence"], estimand=estimand)
        expected = [float(value) for value in entry["results"][name]]
        assert [result.estimate, *result.interval] == pytest.approx(expected, rel=2e-7, abs=1e-12), entry


def test_exact_p_values():
    for entry in ENTRIES[:60]:
        trial = Trial.from_counts(entry["strata"])
        result = run_method("conditional", trial, estimand="odds-ratio", alternative="greater", margin=1)
        assert result.p_value == pytest.approx([entry["p_greater"]] * 2, rel=1e-6, abs=1e-15), entry
