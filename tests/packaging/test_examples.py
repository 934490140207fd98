import csv
from pathlib import Path

import pytest

from stratci_sdk import Trial
from tests.reference.published import EXACT_CASES, TRIALS

COLUMNS = ["treated_events", "treated_total", "control_events", "control_total", "treated_missing", "control_missing"]
PUBLISHED = {
    "actg175": TRIALS["actg175"].observed,
    "cdisc_pilot": TRIALS["cdisc_pilot_2to1"].observed,
    "indomethacin": TRIALS["indo_rct"].observed,
    "ist_pulmonary_embolism": TRIALS["ist_pulmonary_embolism"].observed,
    "periodontal": TRIALS["opt_periodontal"].with_missing,
    "pouchitis": EXACT_CASES["pouchitis"].trial,
}


@pytest.mark.parametrize("name", PUBLISHED)
def test_an_example_holds_the_published_counts(name):
    lines = (Path(__file__).parents[2] / "examples" / f"{name}.csv").read_text(encoding="utf-8").splitlines()
    rows = [[int(row.get(column, 0)) for column in COLUMNS] for row in csv.DictReader(lines)]
    assert Trial.from_counts(rows) == PUBLISHED[name]
