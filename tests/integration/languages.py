"""Builds and runs the examples in `client/examples` with the commands that `docs/integrations.md` gives."""

import os
import re
import shlex
import shutil
import subprocess
from pathlib import Path

from tests.server.running import STRATCI

CHECKOUT = Path(__file__).parents[2]
EXAMPLES = CHECKOUT / "client/examples"
DOCUMENTED_ADDRESS = "127.0.0.1:50051"
ENVIRONMENT = os.environ | {
    "PATH": f"{STRATCI.parent}{os.pathsep}{os.environ['PATH']}",
    "GOCACHE": str(CHECKOUT / ".venv-integration/go-cache"),
    "npm_config_audit": "false",
    "npm_config_prefer_offline": "true",
    "npm_config_update_notifier": "false",
}


def get_documented_block(heading, syntax):
    """The first block of code in that syntax under the heading."""
    _, section = (CHECKOUT / "docs/integrations.md").read_text(encoding="utf-8").split(f"# {heading}\n")
    return re.search(rf"```{syntax}\n(.*?)\n```", section, re.DOTALL)[1]


def build_example(language, directory):
    """Build a copy in `directory`, and return a function that runs it with a server address and more arguments."""
    shutil.copytree(EXAMPLES / language.lower(), directory, dirs_exist_ok=True)
    build, _, run = get_documented_block(language, "sh").rpartition("\n")
    subprocess.run(["bash", "-euc", build], cwd=directory, env=ENVIRONMENT, check=True, timeout=600)
    assert run.endswith(DOCUMENTED_ADDRESS)

    def run_example(address, *arguments):
        command = ["bash", "-c", "exec " + run.replace(DOCUMENTED_ADDRESS, shlex.join([address, *arguments]))]
        return subprocess.run(command, cwd=directory, env=ENVIRONMENT, capture_output=True, text=True, timeout=120)

    return run_example


def parse_printed_intervals(finished, label="update"):
    """The (lower, upper, settled) of each line with that label, from a run that must have succeeded."""
    assert finished.returncode == 0, finished.stderr
    lines = re.findall(rf"^{label}: (\S+) to ([^\s,]+)(, settled)?$", finished.stdout, re.MULTILINE)
    return [(float(lower), float(upper), bool(settled)) for lower, upper, settled in lines]
