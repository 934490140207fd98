import socket
from types import SimpleNamespace

import pytest

from stratci.cli import main
from tests.client.processes import CASE_STUDY, make_scripted_environment
from tests.server.running import start_server


@pytest.fixture
def counts(tmp_path):
    path = tmp_path / "counts.csv"
    path.write_text(CASE_STUDY)
    return path


@pytest.fixture
def refusing_address():
    """A port that is ours, so that nobody else is called, and on which nothing listens."""
    with socket.socket() as reserved:
        reserved.bind(("127.0.0.1", 0))
        yield f"127.0.0.1:{reserved.getsockname()[1]}"


@pytest.fixture
def cli(capfdbinary):
    """Runs the command line in this process."""

    def run(*arguments):
        status = main([str(argument) for argument in arguments])
        out, err = capfdbinary.readouterr()
        return SimpleNamespace(status=status, raw=out, out=out.decode(errors="replace"), err=err.decode())

    return run


@pytest.fixture(scope="session")
def scripted(tmp_path_factory):
    """The environment for a process that has the scripted methods."""
    return make_scripted_environment(tmp_path_factory.mktemp("plugins"))


@pytest.fixture(scope="session")
def scripted_server(scripted, tmp_path_factory):
    directory = tmp_path_factory.mktemp("server")
    with start_server(directory, workers=2, environment=scripted) as server:
        yield server.address


@pytest.fixture(params=["embedded", "remote"])
def where(request):
    """The flags that say where an analysis runs."""
    return [] if request.param == "embedded" else ["--server", request.getfixturevalue("scripted_server")]
