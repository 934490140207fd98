"""Runs a real Airflow, an API server and a scheduler, on loopback."""

import json
import os
import secrets
import shutil
import signal
import subprocess
import time
import urllib.request
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path

import psutil

from tests.integration.engines import EXAMPLES, NO_TELEMETRY, find_tool, reserve_closed_port

TIMEOUT_SECONDS = 240
_SETTINGS = {
    "API__HOST": "127.0.0.1",
    "API__WORKERS": "1",
    "CORE__DAGS_ARE_PAUSED_AT_CREATION": "False",
    "CORE__HOSTNAME_CALLABLE": "socket.gethostname",  # the default asks DNS
    "CORE__LOAD_EXAMPLES": "False",
    "CORE__PARALLELISM": "3",
    "CORE__SIMPLE_AUTH_MANAGER_ALL_ADMINS": "True",
    "CORE__TEST_CONNECTION": "Enabled",
    "METRICS__OTEL_ON": "False",
    "METRICS__STATSD_ON": "False",
    "SENTRY__SENTRY_ON": "False",
    "TRACES__OTEL_ON": "False",
    "WORKERS__MIN_HEARTBEAT_INTERVAL": "1",  # how a task learns that it is to be killed
}


@dataclass(frozen=True)
class Airflow:
    home: Path
    url: str
    variables: dict
    services: list = field(default_factory=list)

    def run_command(self, *arguments):
        command = [find_tool("airflow", "airflow"), *arguments]
        completed = subprocess.run(command, env=self.variables, capture_output=True, text=True, timeout=TIMEOUT_SECONDS)
        assert completed.returncode == 0, completed.stdout + completed.stderr
        return completed.stdout

    def call_api(self, path, body=None, method=None):
        headers = {"Authorization": f"Bearer {self._fetch_json('auth/token')['access_token']}"}
        return self._fetch_json(f"api/v2/{path}", body, method, headers)

    def trigger_dag(self, dag, **conf):
        """Each DAG runs once, as the run `test`."""
        self.call_api(f"dags/{dag}/dagRuns", {"dag_run_id": "test", "logical_date": None, "conf": conf})

    def wait_for_tasks(self, dag):
        """The state and the number of tries of each task, once the run has ended."""
        wait_until(lambda: self.call_api(f"dags/{dag}/dagRuns/test")["state"] in ("success", "failed"))
        tasks = self.call_api(f"dags/{dag}/dagRuns/test/taskInstances?limit=100")["task_instances"]
        return {task["task_id"]: (task["state"], task["try_number"]) for task in tasks}

    def get_result(self, dag, task, index=-1):
        entry = f"dags/{dag}/dagRuns/test/taskInstances/{task}/xcomEntries/return_value?map_index={index}"
        return self.call_api(entry)["value"]

    def read_log(self, dag, task):
        """The text of the first try's log, a JSON object a line."""
        return (self.home / f"logs/dag_id={dag}/run_id=test/task_id={task}/attempt=1.log").read_text()

    def is_up(self):
        with suppress(OSError):
            return self._fetch_json("api/v2/version")

    def _fetch_json(self, path, body=None, method=None, headers=()):
        data = None if body is None else json.dumps(body).encode()
        headers = {"Content-Type": "application/json", **dict(headers)}
        request = urllib.request.Request(f"{self.url}/{path}", data, headers, method=method)
        direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        with direct.open(request, timeout=TIMEOUT_SECONDS) as answer:
            return json.load(answer)


@contextmanager
def start_airflow(home, connections):
    """It has the examples' DAGs and those of `airflow_dags.py`. Its services' output is in `home`."""
    (home / "dags").mkdir()
    for dags in [*EXAMPLES.glob("airflow/*.py"), Path(__file__).with_name("airflow_dags.py")]:
        shutil.copy(dags, home / "dags")
    with reserve_closed_port() as port:
        url = f"http://127.0.0.1:{port}"
    settings = _SETTINGS | {"API__PORT": str(port), "API__BASE_URL": url, "API_AUTH__JWT_SECRET": secrets.token_hex(64)}
    variables = {name: value for name, value in os.environ.items() if not name.startswith("AIRFLOW")}
    variables |= NO_TELEMETRY | {"AIRFLOW_HOME": str(home), "no_proxy": "127.0.0.1"}
    variables |= {f"AIRFLOW__{name}": value for name, value in settings.items()}
    variables |= {f"AIRFLOW_CONN_{name.upper()}": connection for name, connection in connections.items()}
    airflow = Airflow(home, url, variables)
    airflow.run_command("db", "migrate")
    with ExitStack() as stack:
        api = stack.enter_context(_start_service(airflow, "api-server"))
        airflow.run_command("dags", "reserialize")
        stack.enter_context(
            _start_service(airflow, "scheduler", "--skip-serve-logs")
        )  # that would listen beyond loopback
        wait_until(lambda: api.poll() is not None or airflow.is_up())
        assert api.poll() is None, (home / "api-server.log").read_text()
        yield airflow


@contextmanager
def _start_service(airflow, name, *flags):
    with (airflow.home / f"{name}.log").open("w") as log:
        command = [find_tool("airflow", "airflow"), name, *flags]
        process = subprocess.Popen(command, env=airflow.variables, stdout=log, stderr=log, start_new_session=True)
    try:
        airflow.services.append(psutil.Process(process.pid))
        yield process
    finally:
        process.terminate()
        with suppress(subprocess.TimeoutExpired):
            process.wait(15)
        with suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
        process.wait()


def wait_until(condition):
    deadline = time.monotonic() + TIMEOUT_SECONDS
    while not condition():
        assert time.monotonic() < deadline, f"timed out after {TIMEOUT_SECONDS} seconds"
        time.sleep(0.5)
