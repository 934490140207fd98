import threading

import pytest

from tests.server.calls import open_stub
from tests.server.running import Trace, install_scripted_methods, start_server

SMALL_LIMITS = [
    "--queue",
    4,
    "--max-subjects",
    200,
    "--max-strata",
    3,
    "--max-draws",
    50,
    "--max-request-bytes",
    99_999,
    "--max-replications",
    500,
]


@pytest.fixture
def stub(scripted_address):
    with open_stub(scripted_address) as caller:
        yield caller


@pytest.fixture(scope="session")
def small_server(tmp_path_factory):
    """One worker, low limits, metrics and the scripted methods."""
    directory = tmp_path_factory.mktemp("small-server")
    install_scripted_methods(directory)
    environment = {"STRATCI_MAX_EFFORT": "2", "STRATCI_METRICS_LISTEN": "127.0.0.1:0"}
    with start_server(directory, flags=SMALL_LIMITS, environment=environment) as server:
        yield server


@pytest.fixture
def small_stub(small_server):
    with open_stub(small_server.address) as caller:
        yield caller


@pytest.fixture
def trace(tmp_path):
    return Trace(tmp_path / "trace")


@pytest.fixture
def open_items():
    """Makes the sending side of a batch that stays open, after the given items, until the test ends."""
    stop_event = threading.Event()

    def generate_items(*first):
        yield from first
        stop_event.wait()

    yield generate_items
    stop_event.set()
