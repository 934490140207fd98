import pytest

from stratci_sdk.threads import limit_blas_threads


@pytest.fixture(autouse=True, scope="module")
def _as_in_an_analysis():
    with limit_blas_threads():
        yield
