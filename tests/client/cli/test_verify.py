"""`stratci verify`: unedited results confirm, edited ones do not, and damaged files are rejected."""

import codecs
import io
import json
import math
from copy import deepcopy
from dataclasses import replace
from functools import cache

import msgpack
import pytest
from hypothesis import HealthCheck, assume, given, settings
from hypothesis import strategies as st

import stratci
from stratci.features.verify.result import describe_verification
from stratci.features.verify.saved import read_saved_results
from stratci.features.verify.verification import plan_recomputation, verify_result
from stratci_sdk import InputError, Table, Trial, Witnesses
from stratci_sdk.analysis import run_analysis
from stratci_sdk.request import Request
from stratci_wire.convert import to_dict, update_to_message
from tests.reference.generators import trial_strategy
from tests.sdk.fakes import ScriptedMethod, make_bounds, make_registry

TRIAL = Trial.from_counts([(9, 14, 3, 12), (6, 9, 2, 10)], ["north", "south"])
LARGER_TRIAL = Trial.from_counts([(40, 130, 25, 120), (31, 90, 20, 101), (12, 60, 9, 45)])
MARGIN = {"method": "esi", "alternative": "greater", "margin": -0.05}
INWARD_STEPS = {"lower": 1e-15, "upper": -1e-15}


def serialize_update(update):
    return to_dict(update_to_message(update))


@cache
def _compute_cached_result(trial, **fields):
    return serialize_update(stratci.interval(trial, **fields))


def compute_result(trial=TRIAL, **fields):
    return deepcopy(_compute_cached_result(trial, **fields))


def edit_fields(result, changes):
    """Return `result` with `changes`: by dotted path, a new value, a function of the old one, or None to remove it."""
    result = deepcopy(result)
    for path, change in changes.items():
        *parents, last = (int(part) if part.isdigit() else part for part in path.split("."))
        container = result
        for parent in parents:
            container = container[parent]
        if change is None:
            del container[last]
        else:
            container[last] = change(container[last]) if callable(change) else change
    return result


@pytest.fixture
def run_verify(cli, tmp_path):
    def run_verify_command(content, *flags):
        path = tmp_path / "result.json"
        path.write_bytes(content if isinstance(content, bytes) else json.dumps(content).encode())
        return cli("verify", path, *flags)

    return run_verify_command


@pytest.fixture
def get_verdict(run_verify):
    """Return a function that gives the verdict on some content, and the outcomes of the checks that did not pass."""

    def parse_verdict(content, *flags):
        completed = run_verify(content, "--format", "json", *flags)
        output = json.loads(completed.out)
        assert completed.status == (output["verdict"] != "confirmed")
        checks = (check for result in output["results"] for check in result["checks"])
        return output["verdict"], {check["name"]: check["outcome"] for check in checks if check["outcome"] != "passed"}

    return parse_verdict


POPULATION = {"method": "unconditional", "effort": 0.03}
ONE_ARMED = Trial.from_counts([(3, 8, 2, 8), (2, 2, 0, 0), (0, 0, 0, 0)])
ALL_PASS = ("confirmed", {})


@pytest.mark.quick_sample(1)
@pytest.mark.parametrize("estimand", ["risk-difference", "risk-ratio"])
@pytest.mark.parametrize(
    ("trial", "fields"),
    [
        (TRIAL, {}),
        (TRIAL, {"alternative": "less", "margin": 0.9}),
        (ONE_ARMED, {}),
        (Trial.from_counts([(4, 9, 0, 9)]), {}),
        (Trial.from_counts([(3, 8, 1, 7, 2, 1), (1, 5, 0, 4, 0, 1)]), {}),
    ],
)
def test_a_result_about_the_population_confirms(get_verdict, trial, fields, estimand):
    result = compute_result(trial, estimand=estimand, **POPULATION, **fields)
    assert result["witnesses"]["upper_risks"] or result["interval"]["upper"] == "Infinity"
    assert get_verdict(result) == ALL_PASS


def test_risks_in_a_stratum_with_one_arm_count_under_weights_by_size(get_verdict):
    result = serialize_update(stratci.interval(ONE_ARMED, **POPULATION, options={"weights": "size"}))
    assert get_verdict(result) == ALL_PASS
    assert get_verdict(edit_fields(result, {"witnesses.lower_risks.1.treated": 0.5}))[1]["lower-witness"] == "failed"


@pytest.mark.quick_sample(1)
@pytest.mark.parametrize(
    ("changes", "expected"),
    [
        ({"witnesses.lower_risks.0.treated": 1.5}, "has a risk outside 0 to 1: stratum 'north'"),
        ({"witnesses.lower_risks.1.control": "NaN"}, "has a risk outside 0 to 1: stratum 'south'"),
        ({"witnesses.lower_risks.0.treated": lambda risk: risk - 1e-6}, "but the inner end is"),
        ({"witnesses.lower_risks": lambda risks: risks[:1]}, "has 1 pair of risks for 2 strata"),
        ({"witnesses.lower": [{"both": 26}, {"both": 19}]}, "has tables, but unconditional is about the population"),
        ({"inner.lower": lambda end: end - 1e-6}, "but the inner end is"),
        ({"target": "TARGET_SUBJECTS"}, "is about the population, but the result says the subjects"),
        ({"weights": [0.5, 0.5]}, "weights are not those"),
        ({"weights": []}, "weights are not those"),
        ({"settled": True}, "claims to be settled"),
    ],
)
def test_an_altered_result_about_the_population_is_refuted(run_verify, changes, expected):
    completed = run_verify(edit_fields(compute_result(**POPULATION), changes))
    assert "Verdict: refuted" in completed.out
    assert expected in completed.out


def test_risks_with_the_right_effect_must_still_pass_the_test(run_verify):
    result = compute_result(**POPULATION)
    effect = result["inner"]["lower"]
    unlikely = [{"treated": max(effect, 0), "control": max(-effect, 0)}] * 2
    completed = run_verify(edit_fields(result, {"witnesses.lower_risks": unlikely}))
    assert (completed.status, "but unconditional does not keep it" in completed.out) == (1, True)


def test_a_method_about_the_subjects_cannot_have_risks(run_verify):
    completed = run_verify(edit_fields(compute_result(), {"witnesses.lower_risks": [{}, {}]}))
    assert "has risks, but spt is about the subjects" in completed.out


def test_a_difference_in_the_population_is_settled_within_a_ten_thousandth(get_verdict):
    result = compute_result(Trial.from_counts([(7, 12, 2, 11)]), method="unconditional")
    assert result["settled"]
    assert get_verdict(result) == get_verdict(edit_fields(result, {"target": None, "weights": None})) == ALL_PASS
    near, far = (
        edit_fields(result, {"interval.lower": result["inner"]["lower"] - gap}) for gap in (0.999e-4, 1.001e-4)
    )
    assert "settled" not in get_verdict(near)[1]
    assert get_verdict(far) == ("refuted", {"settled": "failed"})


@st.composite
def draw_request(draw):
    method = draw(st.sampled_from(["spt", "spt", "cpt", "cpt", "rspt", "ws", "esi", "wald", "cmh", "mn"]))
    estimands = ["risk-difference", "risk-ratio"][: 1 if method in ("cpt", "wald") else 2]
    options = {}
    if method in ("spt", "cpt"):
        options["statistic"] = draw(st.sampled_from(["absolute", "studentized", "equal-tailed", "sterne", "blaker"]))
        if options["statistic"] in ("absolute", "studentized") and draw(st.booleans()):
            options |= {"draws": 50, "seed": draw(st.integers(0, 9))}
    if method == "cpt":
        options["combiner"] = draw(st.sampled_from(["fisher", "pearson", "george", "tippett", "stouffer"]))
    is_two_sided = options.get("statistic") in ("sterne", "blaker")
    alternative = draw(st.sampled_from(["two-sided", "greater", "less"][: 1 if is_two_sided else 3]))
    strata = [
        replace(s, treated_missing=min(draw(st.sampled_from([0, 0, 0, 1])), s.treated_non_events))
        for s in draw(trial_strategy(max_strata=3, largest_arm=5)).strata
    ]
    return Request(
        Trial(strata),
        method,
        draw(st.sampled_from(estimands)),
        draw(st.sampled_from([0.95, 0.8, 0.5, 0.1])),
        alternative,
        margin=None if alternative == "two-sided" else draw(st.sampled_from([None, 0.25])),
        missing=draw(st.sampled_from([None, "bounds", "non-responder", "exclude"])),
        options=options,
        effort=draw(st.sampled_from([0.03, 0.002])),
    )


@pytest.mark.slow
@settings(max_examples=60, deadline=None, derandomize=True, suppress_health_check=list(HealthCheck))
@given(request=draw_request())
def test_every_unedited_update_confirms_and_none_with_a_witnessed_end_cut_off(get_verdict, request):
    try:
        updates = list(run_analysis(request))
    except InputError:
        assume(False)
    for update in updates[1:2] + updates[2:][-1:]:
        assert get_verdict(serialize_update(update)) == ("confirmed", {})
    last = updates[-1]
    if last.inner and last.inner.lower < last.inner.upper:
        narrower = last.inner.lower + min(1e-6, (last.inner.upper - last.inner.lower) / 2)
        hidden = {"inner": None, "witnesses": None, "confidence_set": [], "settled": False, "cut_short": True}
        forged = edit_fields(
            serialize_update(last), {**hidden, "stop_reason": "STOP_REASON_TIMEOUT", "interval.lower": narrower}
        )
        verdict, outcomes = get_verdict(forged)
        assert (verdict, outcomes["interval"]) == ("refuted", "failed")


def make_increment(step):
    return lambda value: value + step


def make_table(*counts):
    return dict(zip(Table._fields, counts, strict=True))


EFFECT_STEP = 1 / TRIAL.subjects
LOWEST_EFFECT_TABLES = [make_table(0, 9, 8, 9), make_table(0, 6, 5, 8)]
TAMPERING_CASES = [
    ({}, {"method": "cpt"}, "fields"),
    ({}, {"confidence": 0.99}, "fields"),
    ({}, {"estimand": "ESTIMAND_RISK_RATIO"}, "fields"),
    ({}, {"alternative": "ALTERNATIVE_LESS"}, "fields"),
    ({}, {"subjects": make_increment(1)}, "fields"),
    ({}, {"strata": 3}, "fields"),
    ({}, {"missing": "bounds"}, "fields"),
    ({}, {"confidence": 0.99, "request.confidence": 0.99}, "interval"),
    ({}, {"confidence": 0.8, "request.confidence": 0.8}, "lower-witness"),
    ({}, {"estimate": make_increment(1e-9)}, "estimate"),
    ({}, {"estimate": None}, "estimate"),
    ({}, {"request.trial.strata.0.treated_events": make_increment(1)}, "estimate"),
    ({}, {"interval.lower": make_increment(EFFECT_STEP)}, "interval"),
    ({}, {"interval.upper": make_increment(-1e-13), "inner.upper": make_increment(-1e-13)}, "interval"),
    ({}, {"interval.upper": make_increment(EFFECT_STEP)}, "settled"),
    ({}, {"interval.upper": make_increment(EFFECT_STEP), "inner.upper": make_increment(EFFECT_STEP)}, "upper-witness"),
    (
        {},
        {"interval.upper": make_increment(EFFECT_STEP), "inner.upper": make_increment(EFFECT_STEP), "witnesses": None},
        "inner",
    ),
    ({}, {"interval.lower": "-Infinity"}, "settled"),
    ({}, {"cut_short": True}, "settled"),
    ({}, {"witnesses.lower": lambda tables: tables[:1]}, "lower-witness"),
    ({}, {"witnesses.lower": lambda tables: tables[::-1]}, "lower-witness"),
    ({}, {"witnesses.upper.0.neither": make_increment(1)}, "upper-witness"),
    ({}, {"witnesses.upper.0": make_table(-1, 27, 0, 0)}, "upper-witness"),
    (
        {},
        {"witnesses.lower": LOWEST_EFFECT_TABLES, "inner.lower": 2 * EFFECT_STEP, "interval.lower": 2 * EFFECT_STEP},
        "lower-witness",
    ),
    ({}, {"confidence_set.0.status": "EFFECT_STATUS_DROPPED"}, "confidence-set"),
    ({}, {"confidence_set.0.first": make_increment(-1)}, "confidence-set"),
    ({}, {"confidence_set": lambda runs: runs * 2}, "confidence-set"),
    ({}, {"confidence_set.0.first": make_increment(1)}, "confidence-set"),
    ({}, {"confidence_set.0.last": make_increment(-1)}, "confidence-set"),
    ({}, {"confidence_set": lambda runs: [{**runs[0], "last": 8}, {**runs[0], "first": 10}]}, "confidence-set"),
    ({}, {"confidence_set": []}, "confidence-set"),
    ({}, {"inner": None, "witnesses": None, "settled": False}, "confidence-set"),
    ({"method": "wald"}, {"confidence_set": [{"first": 9, "last": 20, "status": 1}]}, "confidence-set"),
    ({}, {"plugins.0.name": "wald"}, "fields"),
    ({}, {"settled": False}, "settled"),
    ({}, {"stop_reason": "STOP_REASON_OUT_OF_REACH"}, "settled"),
    ({}, {"stop_reason": "STOP_REASON_DIMINISHING_RETURNS"}, "settled"),
    ({"effort": 1e-9}, {"request.effort": 50}, "settled"),
    ({"effort": 1e-9}, {"request.effort": 50, "stop_reason": "STOP_REASON_DIMINISHING_RETURNS"}, "settled"),
    (MARGIN, {"p_value": {"lower": 0.0, "upper": 1.0}}, "decision"),
    ({}, {"decision": "DECISION_SHOWN"}, "decision"),
    ({"effort": 1e-9}, {"settled": True}, "settled"),
    ({"method": "wald"}, {"guarantee": "GUARANTEE_FINITE_SAMPLE"}, "guarantee"),
    ({"method": "wald"}, {"interval.lower": make_increment(1e-10), "inner.lower": make_increment(1e-10)}, "interval"),
    ({"missing": "exclude"}, {"guarantee": "GUARANTEE_FINITE_SAMPLE"}, "guarantee"),
    (
        {"method": "ws", "estimand": "risk-ratio"},
        {"interval.upper": make_increment(-1e-6), "inner.upper": make_increment(-1e-6)},
        "interval",
    ),
    (MARGIN, {"decision": "DECISION_NOT_SHOWN"}, "decision"),
    (MARGIN, {"request.margin": 0.5}, "decision"),
    (MARGIN, {"p_value": None}, "decision"),
    (MARGIN, {"p_value": {"lower": 1e-9, "upper": 1e-8}}, "p-value"),
    (MARGIN, {"witnesses.upper": LOWEST_EFFECT_TABLES}, "upper-witness"),
]


@pytest.mark.quick_sample(10)
@pytest.mark.parametrize(
    ("fields", "changes", "check"), TAMPERING_CASES, ids=lambda v: "+".join(v) if type(v) is dict else v
)
def test_tampering_is_refuted_by_the_check_that_concerns_it(get_verdict, fields, changes, check):
    verdict, outcomes = get_verdict(edit_fields(compute_result(**fields), changes))
    assert (verdict, outcomes.get(check)) == ("refuted", "failed")


@pytest.mark.parametrize("method", ["wald", "cmh", "mn"])
def test_last_digits_of_a_closed_form_may_differ(get_verdict, method):
    inward = {
        f"{name}.{end}": make_increment(step) for name in ("interval", "inner") for end, step in INWARD_STEPS.items()
    }
    assert get_verdict(edit_fields(compute_result(method=method), {**inward, "estimate": make_increment(1e-15)})) == (
        "confirmed",
        {},
    )


def test_less_effort_or_time_leaves_a_true_result_undecided(get_verdict, run_verify):
    result = compute_result(LARGER_TRIAL, effort=0.1)
    assert get_verdict(result) == ("confirmed", {})
    for flag, advice in ("--effort", "Try --effort 0.1."), ("--timeout", "try a longer --timeout"):
        completed = run_verify(result, flag, "1e-9")
        assert completed.status == 1
        assert "Verdict: not decided at this effort." in completed.out
        assert advice in completed.out


def test_a_p_value_that_the_recomputation_does_not_reach_is_undecided(get_verdict):
    result = edit_fields(compute_result(**MARGIN, effort=1e-9), {"p_value": {"lower": 1e-9, "upper": 1e-8}})
    assert get_verdict(result) == ("not-decided", {"p-value": "undecided"})
    assert get_verdict(result, "--effort", 1) == ("refuted", {"p-value": "failed"})


def test_a_cut_short_result_confirms_without_its_timeout_or_all_of_its_effort(get_verdict):
    for update in stratci.stream(LARGER_TRIAL, effort=1e9):
        if update.inner:
            break
    cut_short = {"stop_reason": "STOP_REASON_TIMEOUT", "cut_short": True, "request.timeout": 1e-9}
    assert get_verdict(edit_fields(serialize_update(update), cut_short)) == ("confirmed", {})


def test_one_bad_result_in_an_array_decides_the_exit_status(run_verify):
    completed = run_verify([compute_result(), edit_fields(compute_result(method="esi"), {"estimate": 0.9})])
    assert completed.status == 1
    assert [line.split(".")[0] for line in completed.out.splitlines() if line.startswith(("Verdict", "Overall"))] == [
        "Verdict: confirmed",
        "Verdict: refuted",
        "Overall: refuted",
    ]
    assert "FAILED  The estimate is saved as 0.9, but the counts give 0.424021." in completed.out


@pytest.mark.parametrize("file_format", ["json", "jsonl", "msgpack"])
def test_what_the_command_line_writes_confirms_from_standard_input(cli, counts, file_format, monkeypatch):
    written = cli("interval", counts, "--method", "esi", "--method", "wald", "--format", file_format).raw
    monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO(written)))
    completed = cli("verify", "-")
    assert completed.status == 0
    assert completed.out.count("Verdict: confirmed") == 2
    assert ("Only the last update was checked" in completed.out) == (file_format == "jsonl")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
def test_a_file_saved_again_on_windows_confirms(get_verdict, encoding):
    result = edit_fields(compute_result(), {"request.trial.strata.0.label": "Zürich"})
    text = json.dumps(result, indent=2, ensure_ascii=False).replace("\n", "\r\n") + "\r\n"
    assert get_verdict(text.encode(encoding)) == ("confirmed", {})


def test_differences_that_are_not_errors_are_noted(run_verify):
    changes = {"plugins.0.version": "0.0.1", "request.later": 1, "notices": [], "witnesses.lower": []}
    completed = run_verify(edit_fields(compute_result(estimand="risk-ratio", effort=0.05), changes))
    assert completed.status == 0
    assert "The method spt came from stratci 0.0.1; here it comes from stratci" in completed.out
    assert "does not know were not checked: request.later." in completed.out
    assert "The result lacks this notice: This is the range" in completed.out
    assert "not checked  The lower end was saved without a witness." in completed.out


def test_a_witness_that_a_plugin_cannot_test_is_reported_as_not_checked(tmp_path):
    witnesses = Witnesses((Table(3, 0, 0, 1),), (Table(2, 2, 0, 0),))
    registry = make_registry(ScriptedMethod([make_bounds((0, 2), (0, 2), witnesses=witnesses)]))
    *_, result = run_analysis(Request(Trial.from_counts([(2, 2, 1, 2)]), "scripted"), registry=registry)
    (tmp_path / "result.json").write_text(json.dumps(serialize_update(result)))
    (saved,) = read_saved_results(str(tmp_path / "result.json"))
    lines = describe_verification(verify_result(saved, plan_recomputation(saved, registry, None, None), registry))
    assert sum("not checked" in line and "scripted cannot tell" in line for line in lines) == 2
    assert lines[-1].startswith("Verdict: confirmed.")
    assert lines[-1].endswith("But 2 checks could not be made.")


EXTERNAL_PLUGIN = {"kind": "method", "name": "theirs", "distribution": "their-package", "version": "1.2"}


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"format_version": 2, "interval": "new"}, "reads results of version 1, not 2"),
        ({"format_version": None}, "has no format_version"),
        ({"request": None}, "request: without it"),
        ({"interval": None}, "must have an interval"),
        ({"interval": []}, "interval: expected an object"),
        ({"interval.lower": math.nan}, "interval: cannot be NaN"),
        ({"interval.upper": True}, "interval.upper: cannot be true"),
        ({"interval.upper": 10**400}, "damaged"),
        ({"subjects": "many"}, "subjects"),
        ({"cutShort": False}, "appears twice, as 'cut_short' and as 'cutShort'"),
        ({"Subjects": 1}, "appears twice"),
        ({"request.trial.strata.1.treatedEvents": 6}, "request.trial.strata: a field appears twice"),
        ({"witnesses.lower.0.treatedOnly": 0}, "witnesses.lower: a field appears twice"),
        ({"request.estimand": "ESTIMAND_HAZARD_RATIO"}, "ESTIMAND_HAZARD_RATIO"),
        ({"request.confidence": 95}, "request.confidence: must be above 0"),
        ({"request.trial.strata.1.treated_events": 99}, "request.trial.strata[1].treated_events"),
        ({"request.options": {"draws": "5"}}, "cannot be repeated: request.options.seed"),
        (
            {"request.method": "theirs", "plugins": [EXTERNAL_PLUGIN]},
            "'theirs' is not installed; install their-package 1.2",
        ),
    ],
)
def test_a_result_that_cannot_be_understood_is_refused(run_verify, changes, message):
    completed = run_verify([compute_result(), edit_fields(compute_result(), changes)])
    assert (completed.status, completed.out) == (2, "")
    assert "result.json, result 2: " in completed.err
    assert message in completed.err


def test_a_damaged_file_is_refused(run_verify, cli, tmp_path):
    text, packed = json.dumps(compute_result()).encode(), msgpack.packb(compute_result())
    duplicated = text.replace(b'"subjects"', b'"subjects": 1, "subjects"')
    truncated_utf16 = codecs.BOM_UTF16_LE + b"{"
    truncated = [encoded[:length] for encoded in (text, packed) for length in range(0, len(encoded), 97)]
    in_bytes = msgpack.packb({b"subjects": 1, **compute_result()})
    for content in [
        *truncated,
        in_bytes,
        text + b"x",
        packed + b"x",
        duplicated,
        truncated_utf16,
        b"[]",
        b"3",
        b"a,b\n1,2\n",
        b"[" * 100_000,
    ]:
        completed = run_verify(content)
        assert (completed.status, completed.out) == (2, ""), content
        assert "result.json: " in completed.err
    assert "cannot read the file" in cli("verify", tmp_path).err
    assert "--effort: must be above 0" in run_verify(text, "--effort", 0).err
    with pytest.raises(InputError, match="over the limit"):
        read_saved_results(io.BytesIO(text), max_bytes=100)


def encode_json_lines(documents):
    return "\n".join(map(json.dumps, documents)).encode()


def test_the_earlier_updates_of_a_stream_may_say_no_more_than_the_last(get_verdict, run_verify):
    first, *_, last = map(serialize_update, stratci.stream(TRIAL, **MARGIN))
    assert get_verdict(encode_json_lines([first, last])) == ("confirmed", {})
    for changes in {"interval.lower": 0.4}, {"decision": "DECISION_NOT_SHOWN"}, {"estimate": 0.9}:
        assert get_verdict(encode_json_lines([edit_fields(first, changes), last])) == ("refuted", {"stream": "failed"})
    completed = run_verify(encode_json_lines([edit_fields(first, {"pValue": {}}), last]))
    assert (completed.status, "update 1: the result is damaged: a field appears twice" in completed.err) == (2, True)


@pytest.fixture
def batch(cli, counts):
    flags = ["--method", "wald", "--method", "esi", "--simultaneous", "--workers", 1, "--format", "json"]
    return json.loads(cli("batch", counts, *flags).out)


def encode_batch_lines(batch):
    shared = {name: value for name, value in batch.items() if name not in ("items", "complete")}
    return encode_json_lines(item | shared for item in batch["items"])


def test_a_batch_that_contradicts_itself_is_refuted(get_verdict, batch):
    assert (
        get_verdict(batch)
        == get_verdict(encode_batch_lines(batch))
        == get_verdict(encode_batch_lines(batch) + encode_batch_lines(batch))
        == ("confirmed", {})
    )
    refuted = ("refuted", {"batch": "failed"})
    for changes in [
        {"items.0.method": "spt"},
        {"items.1.item": 3},
        {"items.0.item": 2},
        {"items.0.status": "failed"},
        {"items.0.result": None},
        {"items.0.result.reading_notices": [{"code": "filtered", "message": "Rows were left out."}]},
        {"planned_items": 5},
        {"requested_confidence": 0.99},
        {"simultaneous": False},
        {"simultaneous": False, "requested_confidence": 0.975},
    ]:
        edited = edit_fields(batch, changes)
        if "items.0.result" in changes:
            edited["items"][0]["result"] = None
        assert (
            get_verdict(edited)
            == get_verdict(msgpack.packb(edited))
            == get_verdict(encode_batch_lines(edited))
            == refuted
        ), changes
    assert (
        get_verdict(edit_fields(batch, {"complete": False}))
        == get_verdict(edit_fields(batch, {"items.1": None}))
        == refuted
    )


def test_an_ambiguous_or_malformed_batch_is_rejected(run_verify, batch):
    for changes, message in [
        ({"plannedItems": 9}, "appears twice"),
        ({"items.0.readingNotices": []}, "appears twice"),
        ({"items.0.result.cutShort": False}, "appears twice"),
        ({"interval": {"lower": 0.3, "upper": 0.4}}, "interval: is not a field of this object"),
        ({"items.0.planned_items": 1}, "planned_items: is not a field of this object"),
        ({"format_version": 2}, "version 1, not 2"),
        ({"planned_items": 0}, "planned_items"),
        ({"simultaneous": 1}, "simultaneous"),
        ({"simultaneous": "\ud800"}, "damaged"),
        ({"items.0.status": None}, "status"),
    ]:
        completed = run_verify(edit_fields(batch, changes))
        assert (completed.status, message in completed.err) == (2, True), changes


@pytest.mark.parametrize("file_format", ["json", "jsonl", "msgpack", "csv"])
def test_notices_from_reading_are_saved(cli, run_verify, tmp_path, where, file_format):
    rows = "".join(f"{arm},{outcome},{age}\n" for arm in "ab" for outcome in "yyn" for age in ("old", "young"))
    (file := tmp_path / "subjects.csv").write_text(f"arm,cured,age\n{rows}")
    flags = ["--arm", "arm", "--treated", "a", "--outcome", "cured", "--event", "y", "--where", "age=old"]
    completed = cli("interval", file, *flags, *where, "--method", "esi", "--format", file_format)
    assert completed.err.count("The filter left out 6 rows") == 1
    if file_format == "csv":
        assert ',notice:filtered,,"The filter left out 6 rows' in completed.out
        return
    unpack = {"json": lambda raw: [json.loads(raw)], "msgpack": lambda raw: [msgpack.unpackb(raw)]}
    for result in unpack.get(file_format, lambda raw: map(json.loads, raw.splitlines()))(completed.raw):
        assert "filtered" in [notice["code"] for notice in result["reading_notices"]]
    checked = run_verify(completed.raw)
    assert (checked.status, "does not know" in checked.out) == (0, False)


def test_a_result_saved_before_a_notice_existed_confirms_unless_its_claim_was_wrong(get_verdict):
    no_events = Trial.from_counts([(0, 101, 0, 105)])
    assert get_verdict(edit_fields(compute_result(no_events, method="wald"), {"notices": []})) == ("confirmed", {})
    result = compute_result(no_events, method="wald", alternative="less", margin=0.01)
    assert get_verdict(result) == ("confirmed", {})
    forged_fields = {"notices": [], "decision": "DECISION_SHOWN", "p_value": {"lower": 0.0, "upper": 1e-16}}
    assert get_verdict(edit_fields(result, forged_fields)) == ("refuted", {"decision": "failed", "p-value": "failed"})


def list_field_paths(value, prefix=""):
    items = value.items() if isinstance(value, dict) else enumerate(value[:1]) if isinstance(value, list) else ()
    return [path for name, item in items for path in (f"{prefix}{name}", *list_field_paths(item, f"{prefix}{name}."))]


@pytest.mark.slow
def test_no_value_in_any_field_gives_an_unexpected_error(run_verify):
    result = compute_result(Trial.from_counts([(2, 3, 0, 2)]), **MARGIN, effort=1e-9)
    for path in list_field_paths(result):
        for value in (None, -1, "\ud800", [[]], "Infinity"):
            completed = run_verify(edit_fields(result, {path: value}))
            assert completed.status == 2 or "Verdict" in completed.out, (path, value, completed.err)
