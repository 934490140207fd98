"""Follows a page as its reader would, in a scratch directory."""

import json
import os
import re
import shlex
import shutil
import subprocess
import sys
from contextlib import ExitStack, chdir
from itertools import product

from tests.docs.matching import is_match
from tests.docs.pages import CHECKOUT
from tests.server.running import STRATCI, start_server

DOCUMENTED_ADDRESS = "127.0.0.1:50051"
TOKEN = "5f" * 32


def prepare_directory(directory, certificates):
    """The examples, and the files that the manual takes its reader to have."""
    shutil.copytree(CHECKOUT / "examples", directory / "examples")
    shutil.copy(certificates.ca, directory / "ca.pem")
    shutil.copy(certificates.server_cert, directory / "server.pem")
    shutil.copy(certificates.server_key, directory / "server.key")
    (directory / "token.txt").write_text(TOKEN)
    (directory / "adcibc.json").write_text(json.dumps(_simulate_cdisc_data_set()))


def _simulate_cdisc_data_set():
    names = ["USUBJID", "TRTP", "SITEGR1", "AVAL", "AVISIT", "ANL01FL", "EFFFL"]
    arms = ["Placebo", "Xanomeline Low Dose", "Xanomeline High Dose"]
    subjects = enumerate(product(arms, ["701", "703"], "1234567"))
    rows = [[f"S{number}", *subject, f"Week {week}", "Y", "Y"] for number, subject in subjects for week in (8, 24)]
    columns = [{"name": name, "dataType": "string"} for name in names]
    return {"datasetJSONVersion": "1.1.0", "name": "ADCIBC", "records": len(rows), "columns": columns, "rows": rows}


class Reader(ExitStack):
    """The documented address stands for the page's latest `stratci serve`, or else for the server given."""

    def __init__(self, directory, address):
        super().__init__()
        self._folder = directory
        self._address = address

    def save_file(self, name, content):
        (self._folder / name).write_text(content, encoding="utf-8")

    def run_command(self, line, shown):
        _assert_local_addresses(line)
        if line.startswith("stratci serve"):
            out, err = self._start_server(line), ""
        else:
            out, err = self._run_process("bash", "-o", "pipefail", "-c", line)
        # A page may leave out standard error, or show it on either side of the result.
        agrees = not shown or any(is_match(shown, printed) for printed in (out, err + out, out + err))
        assert agrees, f"$ {line}\nThe page shows:\n{shown}\nIt printed:\n{err}{out}"

    def run_python(self, code):
        """A comment after a `print` is what it prints."""
        _assert_local_addresses(code)
        out, _ = self._run_process(sys.executable, "-c", code)
        shown = "".join(f"{comment}\n...\n" for comment in re.findall(r"^ *print\(.*\)  # (.*)", code, re.MULTILINE))
        assert is_match(f"...\n{shown}", out), f"The page shows:\n{shown}\nIt printed:\n{out}"

    def _start_server(self, line):
        flags = shlex.split(line.replace("\\\n", "").removesuffix("&").replace(DOCUMENTED_ADDRESS, "127.0.0.1:0"))[2:]
        with chdir(self._folder):
            self._address = self.enter_context(start_server(self._folder, flags=flags)).address
        return f"Listening on {DOCUMENTED_ADDRESS}\n"  # `start_server` has waited for this line

    def _run_process(self, *arguments):
        path = f"{STRATCI.parent}{os.pathsep}{os.environ['PATH']}"
        variables = {name: value for name, value in os.environ.items() if not name.startswith("STRATCI_")}
        finished = subprocess.run(
            [argument.replace(DOCUMENTED_ADDRESS, self._address) for argument in arguments],
            cwd=self._folder,
            env=variables | {"PATH": path, "COLUMNS": "120", "PYTHONUTF8": "1"},
            stdin=subprocess.DEVNULL,
            capture_output=True,
            encoding="utf-8",
            timeout=180,
        )
        assert finished.returncode == 0, f"{arguments[-1]}\n{finished.stdout}{finished.stderr}"
        return finished.stdout, finished.stderr


def _assert_local_addresses(code):
    """Checked before anything runs, so that no example reaches a port or host that this test did not set up."""
    others = set(re.findall(r"(?:\[[\w:]*\]|[\w.-]+):\d{2,5}\b", code)) - {DOCUMENTED_ADDRESS}
    assert not others, f"an example that a test runs may name no address but {DOCUMENTED_ADDRESS}: {others}"
