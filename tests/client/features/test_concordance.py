"""`concordance` in each feature: what it refuses, and which assumptions its results state."""

import json
from dataclasses import replace

import pandas as pd
import pytest

import stratci
from stratci_sdk import TrialContext

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

METHOD = {"method": "concordance", "options": {"design": "blocks-1to1"}}
COLUMNS = {"arm": "arm", "outcome": "y", "event": "1"}
TRIAL = stratci.Trial.from_counts([(3, 4, 1, 3, 0, 1), (2, 2, 0, 0, 0, 0), (5, 7, 2, 8, 1, 0)])


def build_subjects(**group_sizes):
    """Return subjects whose arm and sex are the two letters of each keyword. Every other one has the event."""
    rows = [(key[0], key[1], index % 2) for key, size in group_sizes.items() for index in range(size)]
    return pd.DataFrame(rows, columns=["arm", "sex", "y"]).assign(USUBJID=[f"S{k}" for k in range(len(rows))])


def run_table(subjects, **keywords):
    return stratci.table(subjects, **COLUMNS | METHOD | {"treated": "T", "control": "C", "workers": 1} | keywords)


def write_population(directory, treated):
    path = directory / "population.csv"
    rows = "".join(f"s{k},20,{count},0.7,0.3\n" for k, count in enumerate(treated))
    path.write_text(f"stratum,subjects,treated,treated_rate,control_rate\n{rows}")
    return path


def check_assumptions(result, path):
    result.save(path)
    content = " ".join(path.read_text(encoding="utf-8").split())
    assert "1:1 by permuted blocks" in content
    assert "no drift" not in content
    assert "looked only at" not in content


@pytest.mark.parametrize("extension", ["txt", "json", "csv"])
def test_intervals_and_tables_state_the_assumptions_of_the_design(tmp_path, extension):
    check_assumptions(stratci.interval(TRIAL, **METHOD), tmp_path / f"interval.{extension}")
    check_assumptions(run_table(build_subjects(TF=6, CF=6)), tmp_path / f"table.{extension}")


@pytest.mark.slow
def test_a_report_states_each_methods_own_assumptions(cli, counts, tmp_path):
    flags = ["--method=concordance", "--option=design=fair-coin", "--report", tmp_path / "report.html"]
    for other, expected_count in ([], 0), (["--method=unconditional"], 1):
        assert cli("interval", counts, *flags, *other).status == 0
        page = (tmp_path / "report.html").read_text(encoding="utf-8")
        assert page.count("The method is valid if a separate fair coin") == 1
        assert page.count("Risk did not drift") == expected_count


def test_a_stratum_with_one_arm_is_counted():
    result = stratci.interval(stratci.Trial.from_counts([(3, 4, 1, 4), (2, 2, 0, 0)]), **METHOD)
    assert result.estimate == pytest.approx(0.6)
    assert [notice.code for notice in result.notices] == ["empty-arm"]
    assert "counts those subjects like any others" in result.notices[0].message


def test_verify_confirms_a_result_and_detects_other_assumptions(tmp_path):
    saved = stratci.interval(TRIAL, p_value=True, **METHOD).to_dict()
    for assumptions, expected in (saved["assumptions"], "confirmed"), ("nothing.", "refuted"):
        (tmp_path / "saved.json").write_text(json.dumps(saved | {"assumptions": assumptions}))
        assert f"Verdict: {expected}" in str(stratci.verify(tmp_path / "saved.json"))


@pytest.mark.parametrize("arms", [{"treated": ["T", "U"], "control": "C"}, {"treated": "C", "control": ["T", "U"]}])
def test_pooled_arms_are_refused_even_if_balanced(arms):
    subjects = build_subjects(TF=5, UF=5, CF=10)
    subjects["y"] = subjects["y"].where(subjects.index != 0)
    with pytest.raises(stratci.InputError, match="refuses pooled arms"):
        stratci.interval(stratci.read_subjects(subjects, **COLUMNS, **arms), missing="non-responder", **METHOD)
    with pytest.raises(stratci.InputError, match="refuses pooled arms"):
        stratci.tipping_point(subjects, **COLUMNS, **arms, **METHOD)
    assert "refuses pooled arms" in str(stratci.batch(subjects, workers=1, **COLUMNS, **arms, **METHOD).items[0].error)


def test_a_table_compares_each_dose_but_refuses_pooled_controls():
    subjects = build_subjects(TF=10, UF=10, CF=10)
    assert [row.result.subjects for row in run_table(subjects, treated=["T", "U"]).rows] == [20, 20]
    assert "refuses pooled arms" in str(run_table(subjects, control=["C", "U"]).rows[0].error)


def test_adverse_events_are_refused_and_other_methods_still_run():
    events, subjects = pd.DataFrame({"USUBJID": ["S0", "S7"]}), build_subjects(TF=6, CF=6)
    first, second = run_table(
        events, denominators=subjects, outcome=None, event=None, method=["concordance", "newcombe"]
    ).rows
    assert "refuses adverse events" in str(first.error)
    assert second.result


def test_subgroups_and_filters_of_a_balanced_trial_may_be_unbalanced():
    subjects = build_subjects(TF=24, TM=12, CF=12, CM=24)
    _, women, _ = run_table(subjects, subgroup="sex").rows
    arms = {"treated": "T", "control": "C"}
    filtered = stratci.interval(stratci.read_subjects(subjects, where={"sex": "F"}, **COLUMNS, **arms), **METHOD)
    item = stratci.batch(subjects, by="sex", workers=1, **COLUMNS, **arms, **METHOD).items[0]
    for result in women.result, filtered, item.result:
        assert result.interval == filtered.interval
        assert result.request.trial.context == TrialContext(excluded_subjects=36)


def test_the_refusal_of_a_whole_trial_extends_to_its_subgroups():
    table = run_table(build_subjects(TF=20, TM=20, CF=10, CM=10), subgroup="sex", margin=-0.1, alternative="greater")
    assert len(table.rows) == 3
    for row in table.rows:
        assert "40 treated against 20 controls in total" in str(row.error)
        assert row.result is row.margin_test is None


def test_a_tipping_point_map_states_the_assumptions(tmp_path):
    tipping = stratci.tipping_point(TRIAL, **METHOD)
    assert [cell.conclusion for cell in tipping.cells] == ["above", "includes", "above", "above"]
    for name in "map.txt", "map.json":
        check_assumptions(tipping, tmp_path / name)


def test_fixed_arm_sizes_are_refused_if_several_strata_have_an_odd_subject():
    """With risks of 1 and 0 in both arms these counts are certain, and their interval would exclude 0."""
    trial = stratci.Trial.from_counts([(2, 2, 1, 1)] * 15 + [(0, 1, 0, 2)] * 15)
    with pytest.raises(stratci.InputError, match="30 strata are fixed at unequal arm sizes"):
        stratci.interval(replace(trial, context=TrialContext(scheme="fixed", treated_share=0.5)), **METHOD)


def test_a_plan_has_the_power_of_the_binomial_test(tmp_path):
    """With these risks every subject is concordant with probability 0.8, and 10 of 12 are needed."""
    plan = stratci.sample_size(treated_rate=0.8, control_rate=0.2, subjects=12, workers=1, **METHOD)
    assert plan.power == pytest.approx(0.8**12 + 12 * 0.8**11 * 0.2 + 66 * 0.8**10 * 0.2**2)
    check_assumptions(plan, tmp_path / "plan.txt")


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"ratio": 2}, "only for a 1:1 allocation, not 2:1"),
        ({"ratio": 1.05}, "not 1.05:1"),
        ({"options": {"design": "fair-coin"}}, "does not apply to fixed arm sizes"),
    ],
)
def test_a_plan_with_another_ratio_or_scheme_is_refused(keywords, message):
    with pytest.raises(stratci.InputError, match=message):
        stratci.sample_size(treated_rate=0.8, control_rate=0.2, subjects=12, workers=1, **METHOD | keywords)


@pytest.mark.parametrize(
    ("treated", "design", "allocation", "message"),
    [
        ((10, 10), "blocks-1to1", "minimization", "does not apply to the allocation 'minimization'"),
        ((10, 10), "blocks-1to1", "simple", "does not apply to the allocation 'simple'"),
        ((10, 10), "fair-coin", "blocks", "does not apply to the allocation 'blocks'"),
        ((10, 10), "fair-coin", None, "does not apply to fixed arm sizes"),
        ((12, 12), "blocks-1to1", "blocks", "not 1.5:1"),
        ((12, 8), "blocks-1to1", None, "is fixed at"),
    ],
)
def test_a_simulation_with_another_ratio_or_scheme_is_refused(tmp_path, treated, design, allocation, message):
    keywords = {"options": {"design": design}, "allocation": allocation, "replications": 5, "workers": 1}
    with pytest.raises(stratci.InputError, match=message):
        stratci.simulate(write_population(tmp_path, treated), method="concordance", **keywords)


@pytest.mark.parametrize(("design", "allocation"), [("blocks-1to1", "blocks"), ("fair-coin", "simple")])
def test_a_simulation_of_the_named_design_covers(tmp_path, design, allocation):
    keywords = {"options": {"design": design}, "allocation": allocation, "replications": 100, "workers": 1}
    (summary,) = stratci.simulate(write_population(tmp_path, (10, 10)), method="concordance", **keywords).summaries
    assert summary.coverage.value >= 0.92
    assert summary.refused.value == 0


@pytest.mark.slow
def test_a_server_gives_the_same_results_and_refusals(server_address, tmp_path):
    subjects = build_subjects(TF=24, TM=12, CF=12, CM=24, UF=2)
    remote = {"server": server_address, "workers": None}
    rows = zip(
        run_table(subjects, subgroup="sex").rows, run_table(subjects, subgroup="sex", **remote).rows, strict=True
    )
    for local, served in rows:
        assert (served.result.interval, served.result.assumptions) == (local.result.interval, local.result.assumptions)
    assert "refuses pooled arms" in str(run_table(subjects, control=["C", "U"], **remote).rows[0].error)
    with pytest.raises(stratci.InputError, match="does not apply to the allocation 'minimization'"):
        stratci.simulate(write_population(tmp_path, (10, 10)), allocation="minimization", **METHOD, **remote)
