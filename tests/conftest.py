import compileall
import gc
from unittest import mock

import pytest

from tests.sampling import mark_unsampled_cases
from tests.server.certificates import make_certificates
from tests.server.running import install_scripted_methods, start_server

# This must precede their first import, which can come from any directory of tests.
pytest.register_assert_rewrite("tests.methods.checks", "tests.methods.engine", "tests.methods.sweep")

SOURCE_DIRECTORIES = ("client/stratci", "plugins", "proto", "server")


def pytest_sessionstart(session):
    """Compile the source once. Under PYTHONDONTWRITEBYTECODE, every subprocess would otherwise compile it again."""
    if not hasattr(session.config, "workerinput"):
        for directory in SOURCE_DIRECTORIES:
            compileall.compile_dir(session.config.rootpath / directory, quiet=2)


@pytest.hookimpl(wrapper=True)
def pytest_collection():
    """Exclude the modules and collected tests from garbage collection, which would traverse them many times."""
    gc.disable()
    try:
        return (yield)
    finally:
        gc.freeze()
        gc.enable()


def pytest_collection_modifyitems(items):
    mark_unsampled_cases(items)


@pytest.fixture(scope="session", autouse=True)
def _use_one_worker_by_default():
    """Report one usable core, so that a call in this process starts a process pool only if it passes `workers`."""
    with mock.patch("stratci.executors.execution_spec.count_usable_cores", return_value=1):
        yield


@pytest.fixture(scope="session")
def server_address(tmp_path_factory):
    """HOST:PORT of a real `stratci serve`, which has the installed plugins and no others."""
    with start_server(tmp_path_factory.mktemp("server"), workers=2) as server:
        yield server.address


@pytest.fixture(scope="session")
def scripted_address(tmp_path_factory):
    """HOST:PORT of a real `stratci serve` with one worker, which also has `tests/server/scripted_methods.py`."""
    directory = tmp_path_factory.mktemp("scripted-server")
    install_scripted_methods(directory)
    with start_server(directory, workers=1) as server:
        yield server.address


@pytest.fixture(scope="session")
def certificates(tmp_path_factory):
    """The paths `ca`, `server_cert`, `server_key`, `client_cert` and `client_key`."""
    return make_certificates(tmp_path_factory.mktemp("certificates"))


@pytest.fixture(scope="session")
def mutual_tls_server(tmp_path_factory, certificates):
    """A real `stratci serve` that requires a client certificate from `certificates`."""
    with start_server(tmp_path_factory.mktemp("mutual-tls-server"), flags=certificates.mutual_tls_flags) as server:
        yield server
