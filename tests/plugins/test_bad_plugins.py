"""Many bad distributions, all at once. Each is named, and the rest work, embedded and in a server's workers."""

import json
import sys

import pytest

from tests.plugins.installing import CASE_STUDY, install_module, run_stratci_json, run_with_plugins
from tests.server.running import STRATCI, start_server

pytestmark = pytest.mark.slow

PRELUDE = """
import math, os, sys
import numpy as np
from stratci_sdk import *

def make(base, **members):
    return type("Made", (base,), {"name": __name__, **members})()

def method(*steps, **members):
    return make(Method, run=lambda self, problem: iter(steps), **members)

def counts(function, **members):
    return make(CountStatistic, of_counts=lambda self, outcomes, effect: function(outcomes.estimate), **members)

def distribution(function, **members):
    return make(DistributionStatistic, of_distribution=lambda self, values, p: function(p), **members)

def combiner(function, threshold=-5.0):
    return make(Combiner, scores=lambda self, logs: function(logs), threshold=lambda self, alpha, strata: threshold)
"""


def format_hook(kind, plugin):
    return f"@hookimpl\ndef register_{kind}(register):\n    register({plugin})\n"


UNLOADABLE = {
    "no_import": ("import no_such_library", "No module named 'no_such_library'"),
    "no_syntax": ("def", "SyntaxError"),
    "exits": ("print('bye'); sys.exit(3)", "SystemExit: 3"),
    "odd_reason": (r"raise ValueError('\udc80' * 10**7)", "ValueError: ???"),
    "wrong_argument": ("@hookimpl\ndef register_methods(add): ...", "'add'"),
    "no_argument": ("@hookimpl\ndef register_methods(): return [method()]", "registers nothing"),
    "misspelt": (format_hook("method", "method()"), "unknown hook 'register_method'"),
    "undecorated": ("def register_methods(register): register(method())", "lacks the decorator @hookimpl"),
    "wrong_kind": (format_hook("combiners", "method()"), "needs an instance of Combiner"),
    "odd_summary": (format_hook("methods", "method(summary=('a', 'b'))"), "must be text"),
    "odd_options": (format_hook("methods", "method(options=Option('x', int, 1, ''))"), "a tuple of Option"),
    "a_taken": (format_hook("methods", "method(name='wald')"), "'wald' is taken by stratci"),
    "a_shouting": (format_hook("methods", "method(name='WALD')"), "taken by stratci, as 'wald'"),
    "a_lookalike": (format_hook("statistics", "counts(abs, name='Equal_Tailed ')"), "as 'equal-tailed'"),
    "a_meddler": ("from stratci_methods.wald import Wald\nWald.name = 'gone'", "'wald' cannot be renamed"),
    "z_second": (format_hook("methods", "method(name='noisy')"), "'noisy' is taken by noisy"),
}
LOADABLE = {
    "noisy": "print('hello'); os.write(1, b'hello'); "
    + "\n"
    + format_hook("methods", "method(Bounds(Interval(0, 9)))"),
    "renamer": "plugin = counts(lambda x: 1 / 0)\n"
    + format_hook("statistics", "plugin")
    + "    plugin.name = 'absolute'\n",
    "two_faced": "class Both(Method, CountStatistic): ...\n"
    + format_hook("methods", "make(Both, name='absolute', run=None, of_counts=None)"),
}
FAILING_AT_RUN_TIME = {
    "raising_statistic": ("statistics", "counts(lambda x: 1 / 0)", "ZeroDivisionError"),
    "nan_statistic": ("statistics", "counts(lambda x: x * math.nan)", "returned NaN"),
    "short_statistic": ("statistics", "distribution(lambda p: p[0])", "returned the shape"),
    "writing_statistic": ("statistics", "distribution(lambda p: np.negative(p, out=p))", "read-only"),
    "negative_statistic": ("statistics", "distribution(lambda p: p - 2, gives_p_values=True)", "not from 0 to 1"),
    "forgetful_statistic": ("statistics", "counts(abs, configured=lambda self, options: None)", "must return"),
    "clashing_statistic": ("statistics", "counts(abs, options=(Option('seed', int, 1, ''),))", "option 'seed'"),
    "raising_combiner": ("combiners", "combiner(lambda x: sys.exit(1))", "SystemExit"),
    "nan_combiner": ("combiners", "combiner(lambda x: np.where(x > -2, math.nan, x))", "returned NaN"),
    "short_combiner": ("combiners", "combiner(np.sum)", "returned the shape"),
    "falling_combiner": ("combiners", "combiner(lambda x: -2 * x)", "fall as P rises"),
    "endless_combiner": ("combiners", "combiner(lambda x: x, math.nan)", "threshold is nan"),
    "growing_method": ("methods", "method(Bounds(Interval(0, 1)), Bounds(Interval(0, 2)))", "the interval grew"),
    "wordy_method": ("methods", "method(Bounds(Interval(0, 1), notices=('text',)))", "tuple of Notice"),
    "idle_method": ("methods", "method(Work('much'))", "TypeError"),
    "wordy_policy": ("missing_policies", "make(MissingPolicy, notices=lambda self, trial: 'text')", "tuple of Notice"),
    "plain_policy": ("missing_policies", "make(MissingPolicy, run=lambda *_: [Bounds((0, 1))])", "not an Interval"),
}
# One process runs every request, since starting one takes longer than all of them.
DRIVER = """
import json, sys, stratci
compute_interval = stratci.Client(sys.argv[2]).interval if sys.argv[2:] else stratci.interval
def run_request(fields):
    try:
        return compute_interval(stratci.Trial.from_counts([(3, 4, 1, 4), (2, 3, 0, 3)]), **fields).interval
    except stratci.StratciError as error:
        return f"{type(error).__name__}: {error}"
print(json.dumps({name: run_request(fields) for name, fields in json.loads(sys.argv[1]).items()}))
"""


def make_request_fields(kind, name):
    return {
        "methods": {"method": name},
        "statistics": {"options": {"statistic": name}},
        "combiners": {"method": "cpt", "options": {"combiner": name}},
        "missing_policies": {"missing": name},
    }[kind]


@pytest.fixture(scope="module")
def plugin_directory(tmp_path_factory):
    plugin_directory = tmp_path_factory.mktemp("bad-plugins")
    sources = {name: source for name, (source, _) in UNLOADABLE.items()} | LOADABLE
    sources |= {name: format_hook(kind, plugin) for name, (kind, plugin, _) in FAILING_AT_RUN_TIME.items()}
    for name, source in sources.items():
        install_module(plugin_directory, name, PRELUDE + source)
    return plugin_directory


@pytest.fixture(scope="module", params=["embedded", "server"])
def address(request, plugin_directory):
    """A list of one address, or of none."""
    if request.param == "embedded":
        yield []
    else:
        with start_server(plugin_directory) as server:
            yield [server.address]


def test_each_that_cannot_load_is_listed_with_its_reason(plugin_directory, address):
    listed = run_stratci_json(plugin_directory, "plugins", *(f"--server={each}" for each in address))
    reasons = {failure["distribution"]: failure["reason"] for failure in listed["failures"]}
    assert reasons.keys() == UNLOADABLE.keys()
    for name, (_, pattern) in UNLOADABLE.items():
        assert pattern in reasons[name]
    assert {plugin["distribution"] for plugin in listed["plugins"]} == {"stratci", *LOADABLE, *FAILING_AT_RUN_TIME}


def test_each_that_fails_at_run_time_is_named_and_the_built_ins_still_work(plugin_directory, address, tmp_path):
    def run_requests(plugin_directory, requests, *address):
        finished = run_with_plugins(plugin_directory, sys.executable, "-c", DRIVER, json.dumps(requests), *address)
        assert finished.returncode == 0, finished.stderr
        return json.loads(finished.stdout)

    valid = {name: {"method": name} for name in ("wald", "spt", "cpt")}
    found = run_requests(
        plugin_directory,
        {name: make_request_fields(kind, name) for name, (kind, *_) in FAILING_AT_RUN_TIME.items()} | valid,
        *address,
    )
    for name, (*_, pattern) in FAILING_AT_RUN_TIME.items():
        assert found[name].startswith("PluginError: ")
        assert f"'{name}' ({name} 2.0)" in found[name]
        assert pattern in found[name]
    assert {name: found[name] for name in valid} == run_requests(tmp_path, valid)


def test_the_command_line_names_the_distribution_of_a_result_and_of_an_error(plugin_directory, address):
    arguments = "interval", CASE_STUDY, *(f"--server={each}" for each in address)
    result = run_stratci_json(plugin_directory, *arguments, "--method=noisy")
    assert result["plugins"] == [{"kind": "method", "name": "noisy", "distribution": "noisy", "version": "2.0"}]
    failed = run_with_plugins(plugin_directory, STRATCI, *arguments, "--method=growing_method", "--format=json")
    assert (failed.returncode, failed.stdout) == (1, "")
    assert "(growing_method 2.0) broke its contract" in " ".join(failed.stderr.split())
    assert "Traceback" not in failed.stderr
