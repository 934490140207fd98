"""The gRPC clients in `client/examples`, each built as documented and run against a real server."""

import socket
from itertools import pairwise

import pytest

import stratci
from tests.integration.languages import build_example, parse_printed_intervals
from tests.server.running import start_server, wait_until

CASE_STUDY = stratci.Trial.from_counts([(8, 29, 3, 25), (8, 22, 2, 26)])
LARGE = stratci.Trial.from_counts([(90, 300, 75, 300), (80, 200, 70, 210), (45, 150, 30, 140), (30, 200, 20, 190)])


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    with start_server(tmp_path_factory.mktemp("server")) as server:
        yield server


@pytest.fixture(scope="module", params=["Node", "Go", "Java"])
def example(request, tmp_path_factory):
    if request.param == "Node":
        return request.getfixturevalue("node_example")
    return build_example(request.param, tmp_path_factory.mktemp(request.param))


@pytest.fixture(scope="module")
def run(example, server):
    """The finished process, and the server's records of its three calls."""
    earlier = len(server.read_log("call"))
    finished = example(server.address)
    assert finished.returncode == 0, finished.stderr
    wait_until(lambda: len(server.read_log("call")) == earlier + 3)
    return finished, server.read_log("call")[earlier:]


def get_endpoints(update):
    return update.interval.lower, update.interval.upper, update.settled


def test_the_case_study_tightens_to_pythons_interval(run):
    finished, _ = run
    updates = parse_printed_intervals(finished)
    assert updates[0] == (-1, 1, False)
    assert updates[-1] == get_endpoints(stratci.interval(CASE_STUDY)) == (6 / 102, 37 / 102, True)
    assert all(wider[0] <= narrower[0] and narrower[1] <= wider[1] for wider, narrower in pairwise(updates))


def test_the_long_search_is_cancelled_with_a_valid_interval(run):
    finished, calls = run
    ((lower, upper, settled),) = parse_printed_intervals(finished, "stopped early")
    _, first_bound, *_, last = stratci.stream(LARGE, effort=0.2)
    assert first_bound.interval.lower <= lower <= last.inner.lower
    assert last.inner.upper <= upper <= first_bound.interval.upper
    assert not settled
    assert sorted(call["code"] for call in calls) == ["CANCELLED", "INVALID_ARGUMENT", "OK"]


def test_a_refusal_shows_the_field(run):
    finished, _ = run
    assert "refused: trial.strata[0].treated_events (30 events exceed the treated total of 29" in finished.stdout


def test_an_absent_server_is_a_failure(example):
    with socket.socket() as unheard:
        unheard.bind(("127.0.0.1", 0))
        finished = example(f"127.0.0.1:{unheard.getsockname()[1]}")
    assert finished.returncode != 0
    assert "unavailable" in finished.stderr.lower()
    assert not finished.stdout


def test_a_method_about_the_population_gives_pythons_interval(example, server):
    finished = example(server.address, "unconditional")
    assert parse_printed_intervals(finished)[-1] == get_endpoints(stratci.interval(CASE_STUDY, method="unconditional"))
    assert "about: TARGET_POPULATION\n" in finished.stdout


def test_node_passes_on_a_method_and_its_options(node_example, server):
    expected = get_endpoints(stratci.interval(CASE_STUDY, method="cpt", options={"combiner": "pearson"}))
    assert expected != get_endpoints(stratci.interval(CASE_STUDY, method="cpt"))
    assert parse_printed_intervals(node_example(server.address, "cpt", "combiner=pearson"))[-1] == expected


def test_node_reports_an_option_that_the_server_refuses(node_example, server):
    finished = node_example(server.address, "colour=red")
    assert finished.returncode == 1
    assert "INVALID_ARGUMENT: options" in finished.stderr
