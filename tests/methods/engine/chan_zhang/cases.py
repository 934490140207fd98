"""Random trials and cells, each as the engine's objects and as the reference's."""

import numpy as np
import pytest

from stratci_methods.engine.chan_zhang.bounds.cells import Slab
from stratci_methods.engine.chan_zhang.statistic import DifferenceScore, RatioScore
from stratci_methods.engine.population.model import BinomialArm
from tests.reference.chan_zhang import ScoreTest

both_estimands = pytest.mark.parametrize("is_ratio", [False, True], ids=["difference", "ratio"])


def draw_rows(random, stratum_count, max_size, min_size=1):
    """Draw counts at risks that are often near 0 or 1."""
    sizes = random.integers(min_size, max_size + 1, (stratum_count, 2))
    events = random.binomial(sizes, random.beta(0.7, 0.7, 2))
    return np.stack([events, sizes], axis=2).reshape(-1, 4).tolist()


def draw_effect(random, is_ratio):
    """Draw no effect, or a small, a moderate or an extreme one."""
    value = random.normal() * random.choice([0, 0.01, 0.3, 1, 2])
    return float(np.exp(2 * value) if is_ratio else np.tanh(value))


def draw_effect_near_end(random, test):
    """Draw an effect that is up to 3 standard errors below the estimate, where P-values are neither 0 nor 1."""
    risks = np.array([(arm.estimate * arm.effective_size + 0.5) / (arm.effective_size + 1) for arm in test.arms])
    shifts = random.uniform(0, 2) / np.sqrt(risks * (1 - risks) * (np.array(test.sizes) + 1)) * [-1, 1]
    treated, control = 1 / (1 + (1 - risks) / risks * np.exp(-shifts))
    return float(treated / control if test.is_ratio else treated - control)


def build_case(rows, is_ratio, weighting="mantel-haenszel"):
    """Return the engine's statistic and the reference's test for `rows`."""
    test = ScoreTest(rows, is_ratio, weighting)
    arms = [BinomialArm(arm.events, arm.sizes, arm.steps.tolist()) for arm in test.arms]
    return (RatioScore if is_ratio else DifferenceScore)(*arms), test


def build_slab(statistic, low, high, cells):
    threshold = statistic.lower_threshold(statistic.compute_observed_score(high), low, high)
    return Slab(low, high, float(threshold), cells)


def draw_ranges_around(random, values, max_width, limit=1.0):
    """Return the low and high ends of a range in [0, `limit`] around each of `values`. Some have no width."""
    widths = max_width * random.choice([0, 0.01, 0.2, 1], np.shape(values)) * random.random((2, *np.shape(values)))
    return np.clip([values - widths[0], values + widths[1]], 0, limit)


def compute_mixes(counted_arm, sizes, weights, risks):
    """Return the mix of each row of stratum `risks`. It is 1/2 where the count's mean has only one possible value."""
    least, greatest = (counted_arm.compute_mean_count(risks @ weights, mix) for mix in (0.0, 1.0))
    mixes = (risks @ sizes - least) / np.maximum(greatest - least, 1e-300)
    return np.where(greatest > least, np.clip(mixes, 0, 1), 0.5)
