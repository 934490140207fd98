"""A simulation that several tests run on different executors."""

import json
from pathlib import Path

POPULATIONS = Path(__file__).parents[2] / "examples" / "populations"
PLANNED, OPPOSITE = POPULATIONS / "planned_trial.csv", POPULATIONS / "opposite_effects.csv"
SAMPLED = [PLANNED, "--method", "wald", "--method", "spt", "--effort", 0.002, "--replications", 8, "--seed", 5]


def simulate_untimed(cli, *arguments):
    completed = cli("simulate", *arguments, "--format", "json")
    assert completed.status == 0, completed.err
    result = json.loads(completed.out)
    assert result["finished"]
    del result["seconds"]
    for summary in result["summaries"]:
        del summary["mean_seconds"]
    return result
