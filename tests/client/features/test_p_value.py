"""The P-value for no effect, from the keyword to each form of the result and its verification."""

import copy
import csv
import io

import pytest
from scipy.stats import norm

import stratci

TRIAL = stratci.Trial.from_counts([(8, 29, 3, 25), (8, 22, 2, 26)])


@pytest.fixture(scope="module")
def wald():
    return stratci.interval(TRIAL, method="wald", p_value=True)


def test_every_form_has_it(wald, tmp_path):
    error = (wald.interval.upper - wald.estimate) / norm.ppf(0.975)
    assert wald.p_no_effect.upper == pytest.approx(2 * norm.sf(wald.estimate / error), rel=0.01)
    assert "Two-sided P-value for no effect: 0.0062\n" in str(wald)
    assert "P-value for no effect 0.0062;" in repr(wald)
    assert wald.to_pandas()["p_no_effect_upper"][0] == wald.p_no_effect.upper
    values = {row["statistic"]: row["value"] for row in csv.DictReader(io.StringIO(wald._format_csv()))}
    assert (float(values["p_no_effect_lower"]), float(values["p_no_effect_upper"])) == wald.p_no_effect
    wald.write_report(tmp_path / "page.html")
    page = (tmp_path / "page.html").read_text(encoding="utf-8")
    assert "The two-sided P-value for no effect is 0.0062." in page
    assert "<span>--p-value</span>" in page
    assert " 0.0062  asymptotic" in str(stratci.batch(TRIAL, method="wald", p_value=True, workers=1))


def test_it_is_absent_unless_asked_for():
    result = stratci.interval(TRIAL, method="wald")
    assert "p_no_effect" not in result._format_csv() + str(result.to_dict())


@pytest.mark.quick_sample(3)
@pytest.mark.parametrize("method", ["wald", "ws", "unconditional"])
@pytest.mark.parametrize("alternative", ["two-sided", "less"])
def test_a_stream_of_it_is_confirmed(method, alternative):
    updates = list(stratci.stream(TRIAL, method=method, alternative=alternative, p_value=True, effort=0.05))
    lines = b"".join(update._render_format("jsonl") for update in updates)
    assert stratci.verify(io.BytesIO(lines)).verdict == "confirmed"


@pytest.mark.parametrize(
    ("edit", "check"),
    [
        (lambda saved: saved.update(p_no_effect={"lower": 0.001, "upper": 0.002}), "p-no-effect"),
        (lambda saved: saved.update(p_no_effect={"lower": 0.0, "upper": 0.2}), "no-effect"),
        (lambda saved: saved["p_no_effect"].update(upper=0.001), "no-effect"),
        (lambda saved: saved.pop("p_no_effect"), "no-effect"),
        (lambda saved: saved["request"].update(p_value=False), "no-effect"),
    ],
)
def test_an_edit_is_refuted(wald, edit, check):
    edit(saved := copy.deepcopy(wald.to_dict()))
    (result,) = stratci.verify(saved).results
    assert check in {item.name for item in result.checks if item.outcome == "failed"}
