"""The example's Snakefile, run by Snakemake."""

import csv
import json
import shutil

import pytest

import stratci
from tests.integration.engines import (
    ENDPOINTS,
    EXAMPLES,
    SUBJECTS,
    TWO_DOSES,
    assert_as_in_python,
    assert_as_saved_by_python,
    read_endpoint_trial,
    reserve_closed_port,
    run_engine,
)
from tests.server.running import start_server


def run_snakemake(directory, *arguments, **variables):
    flags = ["--snakefile", EXAMPLES / "snakemake/Snakefile", "--cores", "2"]
    return run_engine("snakemake", *flags, *arguments, directory=directory, **variables)


def test_it_fans_out_over_the_endpoints_and_gathers_them(tmp_path):
    (tmp_path / "examples").mkdir()
    shutil.copy(SUBJECTS, tmp_path / "examples")
    completed = run_snakemake(tmp_path)
    assert completed.returncode == 0, completed.stderr
    with (tmp_path / "results/intervals.csv").open(newline="") as file:
        rows = list(csv.DictReader(file))
    assert [row["endpoint"] for row in rows] == ENDPOINTS
    for row in rows:
        expected = stratci.interval(read_endpoint_trial(row["endpoint"]))
        assert [float(row[name]) for name in ("estimate", "lower", "upper")] == [expected.estimate, *expected.interval]
        assert row["settled"] == str(expected.settled)


def test_a_variable_sends_the_work_to_a_server(tmp_path):
    subjects = shutil.copy(SUBJECTS, tmp_path / "my trial.csv")
    with start_server(tmp_path) as server:
        arguments = ["results/remission.json", "--config", f"subjects={subjects}"]
        completed = run_snakemake(tmp_path, *arguments, STRATCI_SERVER=server.address)
    assert completed.returncode == 0, completed.stderr
    assert "StreamInterval" in server.log.read_text()
    assert_as_in_python(json.loads((tmp_path / "results/remission.json").read_text()), read_endpoint_trial("remission"))


def test_bad_input_leaves_its_reason_and_no_result(tmp_path):
    completed = run_snakemake(tmp_path, "results/respnse.json", "--config", f"subjects={SUBJECTS}")
    assert completed.returncode != 0
    assert [path.name for path in (tmp_path / "results").iterdir()] == ["respnse.log"]
    assert "'response'" in (tmp_path / "results/respnse.log").read_text()


def test_an_unavailable_server_is_tried_again_and_a_refused_token_is_not(tmp_path):
    def read_failure_log(address):
        variables = {"STRATCI_SERVER": address, "STRATCI_TOKEN": "mistyped", "STRATCI_CLIENT_RETRY_SECONDS": "0"}
        assert run_snakemake(
            tmp_path, "results/nausea.json", "--config", f"subjects={SUBJECTS}", **variables
        ).returncode
        return (tmp_path / "results/nausea.log").read_text()

    with reserve_closed_port() as port:
        assert read_failure_log(f"127.0.0.1:{port}").count("is unavailable") == 3
    (tokens := tmp_path / "tokens").write_text("a-token-for-these-tests-only")
    with start_server(tmp_path, flags=["--token-file", tokens]) as server:
        assert read_failure_log(server.address).count("does not accept this token") == 1


@pytest.mark.parametrize("is_remote", [False, True])
def test_it_makes_a_table_and_its_forest_plot(tmp_path, server_address, is_remote):
    variables = {"STRATCI_SERVER": server_address} if is_remote else {}
    completed = run_snakemake(tmp_path, "table", "--config", f"doses={TWO_DOSES}", **variables)
    assert completed.returncode == 0, completed.stderr
    assert_as_saved_by_python(tmp_path / "results/table.rtf")
    assert "High dose" in (tmp_path / "results/forest.svg").read_text()
