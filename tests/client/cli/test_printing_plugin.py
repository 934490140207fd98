"""What a plugin prints stays out of the results, whichever command runs it."""

import json

import pytest

from tests.client.processes import PERIODONTAL, run_cli

CHATTY = ["--method", "faulty", "--option", "fault=chatter"]


def printed_json(arguments, env):
    run = run_cli([*arguments, "--format", "json"], env)
    assert "chatter" * 100 in run.stderr
    return json.loads(run.stdout)


@pytest.mark.quick_sample(1)
@pytest.mark.parametrize(
    "command",
    [
        ["batch", PERIODONTAL, "--workers", "1"],
        ["tipping-point", PERIODONTAL, "--steps", "2"],
        [
            "simulate",
            PERIODONTAL.with_name("populations") / "planned_trial.csv",
            "--replications",
            "2",
            "--workers",
            "1",
        ],
    ],
    ids=lambda command: command[0],
)
def test_many_analyses(command, scripted, tmp_path):
    assert printed_json([*command, *CHATTY, "--option", f"trace={tmp_path / 'trace'}"], scripted)


@pytest.mark.slow
def test_one_analysis_and_its_verification(counts, scripted, tmp_path):
    saved = tmp_path / "result.json"
    result = printed_json(["interval", counts, *CHATTY, "--option", f"trace={tmp_path / 'trace'}"], scripted)
    saved.write_text(json.dumps(result))
    assert printed_json(["verify", saved], scripted)["verdict"] == "confirmed"
