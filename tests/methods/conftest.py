"""Repeats each test marked `every_route` on every `Route`, since a trial's size would otherwise select only one."""

import pytest

from stratci_methods.engine.spt_matrix.search import Route
from stratci_sdk import Estimand
from stratci_sdk.registry import load_registry

ROUTED_METHODS = ("spt", "rspt", "cpt")  # for the risk difference; a ratio has one route


@pytest.fixture(autouse=True)
def route(request, monkeypatch):
    """Set the `route` parameter of the installed methods, if the test is parametrized by route."""
    for name in ROUTED_METHODS if hasattr(request, "param") else ():
        monkeypatch.setattr(load_registry().get_method(name, Estimand.RISK_DIFFERENCE), "route", request.param)


def pytest_generate_tests(metafunc):
    if metafunc.definition.get_closest_marker("every_route"):
        metafunc.parametrize("route", Route, indirect=True, ids=lambda route: route.name.lower())


def pytest_collection_modifyitems(items):
    items[:] = [item for item in items if not is_duplicate_case(item)]


def is_duplicate_case(item):
    """Return whether the `method` or `estimand` parameter of `item` makes its route the same as the automatic one."""
    if not item.get_closest_marker("every_route") or item.callspec.params["route"] == Route.AUTOMATIC:
        return False
    parameters = item.callspec.params
    return parameters.get("method", "spt") not in ROUTED_METHODS or parameters.get("estimand") == Estimand.RISK_RATIO
