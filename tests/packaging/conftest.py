import subprocess
import sys
from pathlib import Path

import pytest

CHECKOUT = Path(__file__).parents[2]


@pytest.fixture(scope="session")
def repository(tmp_path_factory):
    """A git repository of the checkout as it stands, so that changes are tested before they are committed."""
    repository = tmp_path_factory.mktemp("repository")
    settings = ["-c", "user.name=test", "-c", "user.email=test@example.invalid", "-c", "commit.gpgsign=false"]
    git = ["git", f"--git-dir={repository / '.git'}", *settings]
    subprocess.run([*git, "init", "--quiet"], cwd=repository, check=True)
    for command in ["add", "--all"], ["commit", "--quiet", "--no-verify", "--message=Snapshot"]:
        subprocess.run([*git, f"--work-tree={CHECKOUT}", *command], cwd=CHECKOUT, check=True)
    return repository


@pytest.fixture(scope="session")
def distributions(tmp_path_factory):
    """The directory with the checkout's sdist, and the wheel that is built from that sdist."""
    directory = tmp_path_factory.mktemp("dist")
    subprocess.run([sys.executable, "-m", "build", "--outdir", directory, CHECKOUT], cwd=directory, check=True)
    return directory


@pytest.fixture
def wheel(distributions):
    (wheel,) = distributions.glob("*.whl")
    return wheel


@pytest.fixture
def git_url(repository):
    return f"git+{repository.as_uri()}"
