"""Results and trials as a Python user sees them."""

import copy
import json
import pickle
from dataclasses import FrozenInstanceError, replace

import pytest

import stratci
import stratci_sdk
from stratci import Trial
from stratci_sdk.executor import compute_final_update
from tests.client.fake_server import strip_timing

TRIAL = Trial.from_counts([(8, 29, 3, 25), (8, 22, 2, 26)], ["first", "second"])


@pytest.fixture(scope="module")
def result():
    return stratci.interval(TRIAL)


@pytest.mark.parametrize(
    "settings",
    [{}, {"method": "mn", "estimand": "risk-ratio", "alternative": "greater", "margin": 0.8}],
    ids=["difference", "infinite ratio"],
)
def test_to_dict_is_the_json_of_the_command_line(cli, counts, server_address, settings):
    settings = {"method": "esi"} | settings
    printed = json.loads(cli("interval", counts, "--format=json", *(f"--{k}={v}" for k, v in settings.items())).out)
    printed["progress"]["seconds"] = 0.0
    with stratci.Client(server_address) as client:
        for source in (stratci, client):
            updates = [*source.stream(TRIAL, **settings), source.interval(TRIAL, **settings)]
            assert {type(update) for update in updates} == {stratci.Update}
            assert [json.dumps(strip_timing(update).to_dict()) for update in updates[-2:]] == [json.dumps(printed)] * 2


def test_a_result_is_a_value(result):
    for twin in (pickle.loads(pickle.dumps(result)), copy.copy(result), copy.deepcopy(result), replace(result)):
        assert (type(twin), twin) == (stratci.Update, result)
    assert result != replace(result, settled=False)
    assert result != result.to_dict()
    with pytest.raises(FrozenInstanceError):
        result.settled = False


def test_a_result_is_also_the_update_of_the_sdk(result):
    plain = strip_timing(compute_final_update(result.request))
    assert isinstance(result, stratci_sdk.Update)
    assert plain == strip_timing(result)
    assert strip_timing(result) == plain


def test_the_repr_rounds_outward(result):
    assert repr(result) == (
        "<Update spt: risk difference 21.7, 95% interval 5.8 to 36.3 percentage points; "
        "102 subjects in 2 strata; guarantee finite-sample, for these subjects; settled>"
    )


def test_reprs_stay_short_for_the_largest_trial():
    trial = Trial.from_counts([(1, 3, 1, 2, 1, 0)] * 10_000, [f"site {k}" for k in range(10_000)])
    assert repr(trial) == (
        "<Trial: 50,000 subjects in 10,000 strata; events 10,000/30,000 treated, 10,000/20,000 control; 10,000 missing>"
    )
    assert len(repr(next(stratci.stream(trial)))) < 200


@pytest.mark.parametrize("trial", [TRIAL, Trial.from_counts([(1, 3, 1, 2, 0, 1), (0, 2, 0, 2)])], ids=repr)
def test_the_repr_of_a_small_trial_builds_it(trial):
    assert eval(repr(trial)) == trial


def test_str_is_the_text_of_the_command_line(cli, counts, result):
    assert f"{result}\n" == cli("interval", counts).out


def test_an_early_update_says_that_the_search_goes_on():
    first = next(stratci.stream(TRIAL, estimand="risk-ratio"))
    assert "0 to infinity" in repr(first)
    assert "Still searching: the interval is valid" in str(first)


def test_a_notebook_gets_the_guarantee_and_the_notices_escaped(result):
    request = replace(result.request, method="<i>", options={"a": "<u>"})
    marked = replace(result, request=request, notices=(stratci_sdk.Notice("loud", "<script>\x1b & co"),))
    page = marked._repr_html_()
    assert "<strong>95% confidence interval: 5.8 to 36.3 percentage points</strong>" in page
    assert "Guarantee (finite-sample): covers the true difference in these subjects at least 95%" in page
    assert "method &lt;i&gt; (a=&lt;u&gt;)" in page
    assert r"Notice: &lt;script&gt;\x1b &amp; co" in page
    assert str(marked).endswith(r"Notice: <script>\x1b & co")
