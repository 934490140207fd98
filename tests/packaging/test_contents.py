import subprocess
import tarfile
import zipfile
from pathlib import PurePosixPath

import pytest

pytestmark = pytest.mark.slow

PACKAGES = {
    "client/stratci",
    "plugins/stratci_methods",
    "plugins/stratci_sdk",
    "proto/stratci_wire",
    "server/stratci_server",
}


@pytest.fixture
def sources(repository):
    """Every file that git tracks."""
    listing = subprocess.check_output(["git", "ls-tree", "-r", "--name-only", "HEAD"], cwd=repository, text=True)
    return set(listing.splitlines())


def test_the_wheel_holds_the_five_packages_the_proto_and_nothing_else(wheel, sources):
    with zipfile.ZipFile(wheel) as archive:
        shipped = {name for name in archive.namelist() if ".dist-info/" not in name}
    packaged = {name.partition("/")[2] for name in sources if "/".join(name.split("/")[:2]) in PACKAGES}
    assert shipped == packaged | {"stratci_wire/inference.proto"}
    assert {f"{PurePosixPath(package).name}/py.typed" for package in PACKAGES} <= shipped


def test_the_sdist_holds_the_sources_and_nothing_else(distributions, sources):
    (sdist,) = distributions.glob("*.tar.gz")
    with tarfile.open(sdist) as archive:
        shipped = {name.partition("/")[2] for name in archive.getnames()}
    assert shipped - {"PKG-INFO", ".gitignore"} == {name for name in sources if not name.startswith(".")}
