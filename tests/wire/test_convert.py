import json
import math
import subprocess
import sys
from dataclasses import fields, replace

import pytest
from google.protobuf.json_format import ParseDict
from hypothesis import given, settings
from hypothesis import strategies as st

from stratci_sdk.capabilities import Capabilities, OptionInfo, PluginFailure, PluginInfo
from stratci_sdk.errors import InputError
from stratci_sdk.estimands import Estimand
from stratci_sdk.registry import load_registry
from stratci_sdk.request import Alternative, Request
from stratci_sdk.tables import Table
from stratci_sdk.trial import Stratum, Trial
from stratci_sdk.update import (
    Decision,
    Guarantee,
    Interval,
    Notice,
    PluginVersion,
    Progress,
    Run,
    Status,
    StopReason,
    Target,
    Update,
    Witnesses,
)
from stratci_wire import convert
from stratci_wire import inference_pb2 as pb

TRIAL = Trial.from_counts([(8, 29, 3, 25, 1, 2), (0, 0, 0, 0)], ["süd", ""])
BARE = Update(Request(TRIAL), 54, None, Interval(-1.0, 1.0), Guarantee.FINITE_SAMPLE)
FULL = Update(
    request=Request(TRIAL, "rspt", "risk-ratio", 0.975, "greater", 0.9, "bounds", {"seed": 1, "draws": 9}, 2, 30),
    subjects=54,
    estimate=7 / 3,
    interval=Interval(0.0, math.inf),
    guarantee=Guarantee.ASYMPTOTIC,
    inner=Interval(0.5, math.inf),
    settled=True,
    stop_reason=StopReason.TIMEOUT,
    progress=Progress(0.25, 1.5),
    confidence_set=(Run(-2, 3, Status.UNDECIDED),),
    witnesses=Witnesses((Table(1, 2, 3, 4),), (Table(5, 6, 7, 8),)),
    p_value=Interval(0.01, 0.02),
    decision=Decision.NOT_SHOWN,
    missing="bounds",
    notices=(Notice("code", "Text."),),
    plugins=(PluginVersion("method", "rspt", "stratci", "0.1.0"),),
)
# People keep results in this form. Later versions may add to it, and must always read it.
SAVED = """{
  "format_version": 1, "method": "rspt", "estimand": "ESTIMAND_RISK_RATIO", "alternative": "ALTERNATIVE_GREATER",
  "confidence": 0.975, "guarantee": "GUARANTEE_ASYMPTOTIC", "subjects": 54, "strata": 1, "estimate": 2.3333333333333335,
  "interval": {"lower": 0.0, "upper": "Infinity"}, "inner": {"lower": 0.5, "upper": "Infinity"},
  "settled": true, "stop_reason": "STOP_REASON_TIMEOUT", "cut_short": true,
  "progress": {"effort_spent": 0.25, "seconds": 1.5},
  "confidence_set": [{"first": -2, "last": 3, "status": "EFFECT_STATUS_UNDECIDED"}],
  "witnesses": {"lower": [{"both": 1, "treated_only": 2, "control_only": 3, "neither": 4}],
                "upper": [{"both": 5, "treated_only": 6, "control_only": 7, "neither": 8}]},
  "p_value": {"lower": 0.01, "upper": 0.02}, "decision": "DECISION_NOT_SHOWN", "missing": "bounds",
  "notices": [{"code": "code", "message": "Text."}],
  "plugins": [{"kind": "method", "name": "rspt", "distribution": "stratci", "version": "0.1.0"}],
  "request": {
    "trial": {"strata": [
      {"treated_events": 8, "treated_total": 29, "control_events": 3, "control_total": 25,
       "treated_missing": 1, "control_missing": 2, "label": "süd"},
      {"treated_events": 0, "treated_total": 0, "control_events": 0, "control_total": 0,
       "treated_missing": 0, "control_missing": 0, "label": ""}]},
    "method": "rspt", "estimand": "ESTIMAND_RISK_RATIO", "confidence": 0.975, "alternative": "ALTERNATIVE_GREATER",
    "margin": 0.9, "missing": "bounds", "options": {"draws": "9", "seed": "1"}, "effort": 2.0, "timeout": 30.0}
}"""

numbers = st.just(0.0) | st.floats(allow_nan=False)
intervals = st.builds(Interval, numbers, numbers)
requests = st.builds(
    Request,
    trial=st.just(TRIAL),
    method=st.text(),
    estimand=st.sampled_from(Estimand),
    confidence=st.floats(0.001, 0.999),
    alternative=st.sampled_from(Alternative),
    missing=st.none() | st.text(),
    options=st.dictionaries(st.text(), st.text(), max_size=3),
    timeout=st.none() | st.floats(0.001, 100),
)
with_margins = st.builds(
    replace, requests, alternative=st.sampled_from(["greater", "less"]), margin=st.floats(0.01, 0.99)
)
updates = st.builds(
    replace,
    st.sampled_from([BARE, FULL]),
    request=requests | with_margins,
    estimate=st.none() | numbers,
    interval=intervals,
    guarantee=st.sampled_from(Guarantee),
    inner=st.none() | intervals,
    stop_reason=st.none() | st.sampled_from(StopReason),
    confidence_set=st.tuples(st.builds(Run, st.integers(-9, 0), st.integers(0, 9), st.sampled_from(Status))),
    p_value=st.none() | intervals,
    decision=st.none() | st.sampled_from(Decision),
    missing=st.none() | st.text(),
)


@settings(derandomize=True, deadline=None, max_examples=100)
@given(updates)
def test_an_update_survives_bytes_and_json(update):
    message = convert.update_to_message(update)
    assert convert.update_from_message(pb.Update.FromString(message.SerializeToString())) == update
    text = json.dumps(convert.to_dict(message), allow_nan=False)
    assert convert.update_from_message(ParseDict(json.loads(text), pb.Update())) == update


def test_a_degenerate_result_is_saved_as_its_notice():
    update = replace(BARE, notices=(Notice("zero-standard-error", "Text."),), is_degenerate=True)
    assert convert.update_from_message(convert.update_to_message(update)) == update


def test_a_saved_result_opens():
    assert convert.update_from_message(ParseDict(json.loads(SAVED), pb.Update())) == FULL


def test_json_is_the_saved_form_down_to_the_order_of_keys():
    saved = json.loads(SAVED) | {"reading_notices": [], "target": "TARGET_SUBJECTS", "weights": []}
    saved["request"] |= {"p_value": False}
    saved["witnesses"] |= {"lower_risks": [], "upper_risks": []}
    assert json.dumps(convert.to_dict(convert.update_to_message(FULL))) == json.dumps(saved)


def test_json_prints_defaults_but_invents_no_estimate_or_inner_interval():
    printed = convert.to_dict(convert.update_to_message(BARE))
    assert (printed["settled"], printed["notices"]) == (False, [])
    assert not printed.keys() & {"estimate", "inner", "p_value", "missing"}


@pytest.mark.parametrize(
    ("value", "message"),
    [
        (Update, pb.Update),
        (Request, pb.IntervalRequest),
        (Stratum, pb.Stratum),
        (Capabilities, pb.ListCapabilitiesResponse),
        (PluginInfo, pb.PluginInfo),
    ],
)
def test_the_proto_has_every_field_of_the_sdk(value, message):
    saved_as_notice = {"is_degenerate"}
    assert {field.name for field in fields(value)} - saved_as_notice <= set(message.DESCRIPTOR.fields_by_name)


def test_unset_fields_take_the_defaults():
    message = pb.IntervalRequest(trial=convert.request_to_message(Request(TRIAL)).trial)
    assert convert.request_from_message(message) == Request(TRIAL, "spt", "risk-difference", 0.95, "two-sided")


@pytest.mark.parametrize(
    ("change", "field"),
    [
        ({"format_version": 2}, "format_version"),
        ({"format_version": 0}, "format_version"),
        ({"interval": None}, "interval"),
        ({"request": None}, "request.trial.strata"),
        ({"guarantee": 0}, "guarantee"),
        ({"stop_reason": 99}, "stop_reason"),
        ({"confidence_set": [{"status": 99}]}, "confidence_set[0].status"),
    ],
)
def test_a_result_that_cannot_be_understood_is_refused(change, field):
    with pytest.raises(InputError) as caught:
        convert.update_from_message(ParseDict(json.loads(SAVED) | change, pb.Update()))
    assert caught.value.field == field


def test_a_label_that_is_not_unicode_is_bad_input():
    with pytest.raises(InputError, match="is not valid Unicode"):
        convert.request_to_message(Request(Trial.from_counts([(1, 2, 1, 2)], ["s\udcfcd"])))


def test_capabilities_survive():
    option = OptionInfo("seed", "integer", "7", "Help.")
    method = PluginInfo("method", "spt", Estimand.RISK_RATIO, "Summary.", Guarantee.NONE, (option,), "stratci", "0.1")
    statistic = replace(method, kind="statistic", estimand=None)
    method = replace(method, target=Target.POPULATION)
    capabilities = Capabilities("0.2", (method, statistic), (PluginFailure("point", "other", "ImportError"),))
    assert convert.capabilities_from_message(convert.capabilities_to_message(capabilities)) == capabilities


def test_every_method_is_listed_in_the_plugins_field():
    capabilities = load_registry().get_capabilities()
    message = convert.capabilities_to_message(capabilities)
    assert [plugin.name for plugin in message.plugins] == [plugin.name for plugin in capabilities.plugins]
    assert pb.ESTIMAND_ODDS_RATIO in {plugin.estimand for plugin in message.plugins}


def make_method_message(name, **fields):
    defaults = {"estimand": pb.ESTIMAND_RISK_DIFFERENCE, "guarantee": pb.GUARANTEE_NONE, "target": pb.TARGET_SUBJECTS}
    return pb.PluginInfo(kind="method", name=name, distribution="theirs", **defaults | fields)


@pytest.mark.parametrize("field", ["estimand", "guarantee", "target"])
def test_a_method_from_a_later_version_is_a_failure_and_the_rest_stay(field):
    message = pb.ListCapabilitiesResponse(
        plugins=[make_method_message("cmh"), make_method_message("later", **{field: 99}), make_method_message("spt")]
    )
    capabilities = convert.capabilities_from_message(message)
    assert [plugin.name for plugin in capabilities.plugins] == ["cmh", "spt"]
    (failure,) = capabilities.failures
    assert (failure.entry_point, failure.distribution) == ("later", "theirs")
    assert f"plugins[1].{field}: unknown value 99" in failure.reason


def test_converting_does_not_import_grpc():
    script = "import sys, stratci_wire.convert; print('grpc' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "False\n"
