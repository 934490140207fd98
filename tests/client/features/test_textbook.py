"""The large-sample sizes, against published ones and against the tests whose power they approximate."""

import math

import numpy as np
import pytest
from scipy.optimize import minimize_scalar
from scipy.stats import nchypergeom_fisher, norm

from stratci.features.sample_size.design import PlannedStratum, TrialDesign
from stratci.features.sample_size.textbook import compute_textbook_power, compute_textbook_size, get_textbook_name
from stratci_sdk import Stratum, Trial
from stratci_sdk.request import Request


def make_design(*strata, ratio=1.0, missing_share=0.0, **settings):
    """Return a design whose `strata` are each a share and two risks."""
    planned = tuple(PlannedStratum(str(k), *stratum) for k, stratum in enumerate(strata))
    return TrialDesign(planned, Request(Trial((Stratum(1, 2, 1, 2),)), **settings), ratio, missing_share)


def make_margin_settings(margin, confidence=0.95):
    return {"margin": margin, "alternative": "greater", "confidence": confidence}


def test_the_examples_of_power_prop_test_in_r():
    planned = make_design((1, 0.5, 0.75))
    assert compute_textbook_size(planned, 0.9) / 2 == pytest.approx(76.7, abs=0.05)
    assert compute_textbook_power(planned, 100) == pytest.approx(0.740, abs=0.0005)
    assert get_textbook_name(planned) == "Farrington-Manning"


@pytest.mark.parametrize(
    ("planned", "power", "published"),
    [
        (make_design((1, 0.2, 0.2), margin=0.05, alternative="less"), 0.9, 2697.607),
        (make_design((1, 0.2, 0.19), margin=0.05, alternative="less"), 0.9, 4131.9),
        (make_design((1, 0.15, 0.1), ratio=0.5, **make_margin_settings(0, 0.9)), 0.8, 1191.041),
        (make_design((1, 0.15, 0.1), **make_margin_settings(0, 0.9)), 0.8, 1079.853),
        # From Schwartz's answer on R-help, 15 November 2011.
        (make_design((1, 0.677, 0.677), ratio=2, **make_margin_settings(-0.07)), 0.9, 2056.671),
    ],
)
def test_the_examples_of_nbinomial_in_gsdesign(planned, power, published):
    assert compute_textbook_size(planned, power) == pytest.approx(published, abs=0.001)
    assert compute_textbook_power(planned, published) == pytest.approx(power, abs=1e-6)


def test_a_ratio_with_a_margin_against_rpact():
    """test-f_design_plan_rates.R has both sizes for one sequential design, which inflates them by the same factor."""
    ratio = compute_textbook_size(make_design((1, 0.4, 0.2), estimand="risk-ratio", **make_margin_settings(0.9)), 0.9)
    difference = compute_textbook_size(make_design((1, 0.5, 0.1), ratio=0.4, **make_margin_settings(0.2)), 0.9)
    assert ratio / difference == pytest.approx(171.20812 / 267.48868, rel=1e-7)


@pytest.mark.parametrize("estimand", ["risk-difference", "risk-ratio", "odds-ratio"])
def test_the_four_strata_of_woolson_bean_and_rojas(estimand):
    """Nam's (1992) uncorrected size, as the tests of the R package samplesizeCMH give it. The odds ratio is 3."""
    controls = zip((0.10, 0.40, 0.35, 0.15), (0.75, 0.70, 0.65, 0.60), strict=True)
    strata = [(share, 3 * risk / (1 + 2 * risk), risk) for share, risk in controls]
    planned = make_design(*strata, estimand=estimand, alternative="greater")
    assert math.ceil(compute_textbook_size(planned, 0.9)) == 171
    assert get_textbook_name(planned) == "Mantel-Haenszel"


@pytest.mark.parametrize(("estimand", "margin"), [("risk-difference", -0.1), ("risk-ratio", 0.8), ("risk-ratio", 1.1)])
def test_strata_with_a_margin_against_the_formula_written_out(estimand, margin):
    strata, arms = [(0.2, 1.0, 0.9), (0.5, 0.5, 0.35), (0.3, 0.1, 0.0)], np.array([2 / 3, 1 / 3])
    shift, factor = (margin, 1) if estimand == "risk-difference" else (0, margin)
    mean = null_variance = true_variance = 0
    for share, *risks in strata:
        risks = np.array(risks)

        def compute_deviance(control, risks=risks):
            fitted = np.array([shift + factor * control, control])
            return -arms @ (risks * np.log(fitted) + (1 - risks) * np.log(1 - fitted))

        bounds = (max(0, -shift), min(1, (1 - shift) / factor))
        control = minimize_scalar(compute_deviance, bounds=bounds, options={"xatol": 1e-10}).x
        fitted = np.array([shift + factor * control, control])
        mean += share * (risks[0] - factor * risks[1] - shift)
        null_variance += share * (fitted * (1 - fitted) / arms) @ [1, factor**2]
        true_variance += share * (risks * (1 - risks) / arms) @ [1, factor**2]
    expected = ((norm.ppf(0.975) * null_variance**0.5 + norm.ppf(0.9) * true_variance**0.5) / mean) ** 2
    planned = make_design(*strata, ratio=2, estimand=estimand, **make_margin_settings(margin))
    assert compute_textbook_size(planned, 0.9) == pytest.approx(expected, rel=1e-6)


def test_an_odds_ratio_with_a_margin_has_the_power_of_the_conditional_score_test():
    planned = make_design((1, 0.32, 0.3), ratio=2, estimand="odds-ratio", **make_margin_settings(0.7))
    controls, draws = round(compute_textbook_size(planned, 0.8) / 3), np.random.default_rng(0)
    treated = draws.binomial(2 * controls, 0.32, 20_000)
    totals, indices = np.unique(treated + draws.binomial(controls, 0.3, 20_000), return_inverse=True)
    mean, variance = nchypergeom_fisher.stats(3 * controls, 2 * controls, totals, 0.7)
    assert np.mean(treated > (mean + norm.ppf(0.975) * variance**0.5)[indices]) == pytest.approx(0.8, abs=0.01)


@pytest.mark.parametrize(
    ("policy", "risks", "kept"),
    [("exclude", (0.45, 0.3), 0.9), ("non-responder", (0.405, 0.27), 1), ("bounds", (0.405, 0.37), 1)],
)
def test_missing_outcomes_enter_as_in_the_analysis(policy, risks, kept):
    planned = make_design((1, 0.45, 0.3), missing_share=0.1, missing=policy)
    size = compute_textbook_size(planned, 0.9)
    assert size == pytest.approx(compute_textbook_size(make_design((1, *risks)), 0.9) / kept)
    assert compute_textbook_power(planned, size) == pytest.approx(0.9)


@pytest.mark.parametrize("estimand", ["risk-difference", "risk-ratio", "odds-ratio"])
@pytest.mark.parametrize("risks", [(0.3, 0.3), (0.2, 0.3), (0, 0), (1, 1), (0, 1)])
def test_no_size_shows_a_claim_that_is_false(estimand, risks):
    planned = make_design((1, *risks), estimand=estimand, alternative="greater")
    assert compute_textbook_size(planned, 0.9) == math.inf
    assert compute_textbook_power(planned, 1000) <= 0.05 + 1e-9
