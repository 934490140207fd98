import pytest

from tests.plugins.installing import install_example


@pytest.fixture(scope="session")
def example_directory(tmp_path_factory):
    return install_example(tmp_path_factory.mktemp("example"))
