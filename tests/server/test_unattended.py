"""Failures of an unattended server: lost workers, slow plugins and broken connections."""

import json
import os
import socket
import struct
import subprocess
import sys

import psutil
import pytest

from tests.server.calls import call_failing_rpc, get_code_and_reason, make_request, open_stub
from tests.server.running import (
    STRATCI,
    TIMEOUT_SECONDS,
    has_exited,
    install_scripted_methods,
    start_server,
    wait_until,
)

pytestmark = pytest.mark.slow


@pytest.fixture
def plugin(tmp_path):
    """The file that each new worker imports."""
    install_scripted_methods(tmp_path)
    return tmp_path / "scripted_methods.py"


def list_descendants(process):
    return psutil.Process(process.pid).children(recursive=True)


def test_health_follows_whether_a_worker_can_start(tmp_path, plugin):
    with start_server(tmp_path) as server, open_stub(server.address) as caller:
        plugin.write_text("import os; os._exit(9)")
        list_descendants(server.process)[0].kill()
        wait_until(lambda: server.read_log("health"))
        assert caller.check_health() == caller.check_health("stratci.v1.InferenceService") == "NOT_SERVING"
        assert get_code_and_reason(call_failing_rpc(caller, "ComputeInterval", make_request())) == (
            "UNAVAILABLE",
            "WORKER_LOST",
        )
        plugin.write_text("")
        wait_until(lambda: len(server.read_log("health")) == 2)
        assert caller.check_health() == caller.check_health("stratci.v1.InferenceService") == "SERVING"
        assert caller.ComputeInterval(make_request()).settled
        assert "endless" not in {info.name for info in caller.list_capabilities().plugins}
    assert [(line["level"], line["serving"]) for line in server.read_log("health")] == [
        ("error", False),
        ("info", True),
    ]
    assert "died of signal 9" in server.read_log("worker")[0]["message"]


def test_sigterm_ends_a_server_whose_plugins_are_still_loading(tmp_path, plugin):
    loading = tmp_path / "loading"
    plugin.write_text(f"import time; open({str(loading)!r}, 'w'); time.sleep(600)")
    command = [STRATCI, "serve", "--workers", "1", "--listen", "127.0.0.1:0", "--stall-seconds", "600"]
    with subprocess.Popen(command, env=os.environ | {"PYTHONPATH": str(tmp_path)}, stdout=subprocess.PIPE) as process:
        try:
            wait_until(loading.exists)
            (worker,) = list_descendants(process)
            process.terminate()
            assert (process.wait(TIMEOUT_SECONDS), process.stdout.read(), has_exited(worker)) == (0, b"", True)
        finally:
            process.kill()


def test_a_server_whose_workers_never_start_fails_without_listening():
    command = [STRATCI, "serve", "--workers", "1", "--listen", "127.0.0.1:0", "--memory-mb", "1"]
    result = subprocess.run(command, capture_output=True, text=True, timeout=TIMEOUT_SECONDS)
    assert (result.returncode, result.stdout) == (1, "")
    assert "Error: cannot start a worker process: it needs more than its memory cap" in result.stderr


@pytest.mark.usefixtures("plugin")
def test_a_process_that_a_plugin_starts_is_capped_and_ends_with_the_server(tmp_path, trace):
    with start_server(tmp_path, flags=["--memory-mb", 250]) as server, open_stub(server.address) as caller:
        allocating = make_request(method="faulty", options=trace.options | {"fault": "delegate_hoarding"})
        assert "memory cap of 250 MB" in call_failing_rpc(caller, "ComputeInterval", allocating).details()
        assert caller.ComputeInterval(make_request()).settled
        call = caller.StreamInterval(make_request(method="faulty", options=trace.options | {"fault": "delegate"}))
        wait_until(lambda: len(list_descendants(server.process)) == 2)
        descendants = list_descendants(server.process)
        server.process.kill()
        wait_until(lambda: all(map(has_exited, descendants)))
        call.cancel()


def test_a_probe_that_resets_its_connection_leaves_the_log_as_json(tmp_path):
    with start_server(tmp_path, flags=["--metrics-listen", "127.0.0.1:0"]) as server:
        host, port = server.read_log("started")[0]["metrics"].split(":")
        with socket.create_connection((host, int(port))) as probe:
            probe.send(b"GET /metr")
            server.fetch_metrics()  # by now the probe's request is being read
            probe.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
        server.fetch_metrics()
    assert [record["event"] for record in server.read_log()] == ["started", "stopping", "stopped"]


WARNING_SCRIPT = """
import threading, warnings
from stratci_server.logs import log_as_json

with log_as_json():
    warnings.warn("PRIVATE")
    thread = threading.Thread(target=int, args=["PRIVATE"])
    thread.start()
    thread.join()
"""


def test_warnings_and_the_exceptions_of_threads_are_logged_without_their_text():
    log = subprocess.run(
        [sys.executable, "-c", WARNING_SCRIPT], capture_output=True, text=True, timeout=TIMEOUT_SECONDS
    ).stderr
    assert [json.loads(line)["event"] for line in log.splitlines()] == ["library", "fault"]
    assert "PRIVATE" not in log
