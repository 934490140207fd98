"""Seeded requests that cross every installed method with the other features, on trials of the size that users bring."""

from itertools import cycle, islice, product

import numpy as np

from stratci_sdk import InputError, Trial
from stratci_sdk.analysis import run_analysis
from stratci_sdk.registry import load_registry
from stratci_sdk.request import Request

DESIGNS = ("ordinary", "rare", "two-to-one", "sparse", "one-armed")
SIDES = (("two-sided", False), ("greater", False), ("less", False), ("greater", True), ("less", True))
CONFIDENCES = (0.95, 0.95, 0.975, 0.9, 0.999, 0.5, 0.01)
#: Options whose type does not tell their values. Any other keeps its default.
VALUES = {"gamma": [{"gamma": 0.0005}], "draws": [{"draws": 199, "seed": 1}], "weights": [{"weights": "size"}]}
#: The options without which a method refuses every request.
REQUIRED_OPTIONS = {"concordance": {"design": "fair-coin"}}


def draw_trial(random, design, with_missing, max_subjects):
    subjects = int(50 * (max_subjects / 50) ** random.random())
    strata = subjects // int(random.integers(4, 12)) if design == "sparse" else int(random.integers(1, 6))
    risk = random.uniform(0.005, 0.04) if design == "rare" else random.uniform(0.1, 0.8)
    odds_ratio, share = random.lognormal(0.3, 0.5), 2 / 3 if design == "two-to-one" else 1 / 2
    rows = []
    for size in 2 + random.multinomial(subjects - 2 * strata, random.dirichlet([4] * strata)):
        treated = int(np.clip(round(size * share) + random.integers(-1, 2), 1, size - 1))
        odds = risk / (1 - risk) * random.lognormal(0, 0.5) * np.array([odds_ratio, 1])
        sizes = np.array([treated, size - treated])
        missing = random.binomial(sizes, 0.03 * with_missing)
        events = random.binomial(sizes - missing, odds / (1 + odds))
        rows.append([events[0], sizes[0], events[1], sizes[1], *missing])
    if design == "one-armed":
        rows += [[1, 3, 0, 0, 0, 0], [0, 0, 0, 0, 0, 0], [0, 0, 0, 2, 0, 0]][: random.integers(1, 4)]
    return Trial.from_counts(rows)


def list_options(method, plugins):
    """No option, and then each value of each one alone."""
    choices = [{}]
    for option in method.options:
        choices += [{option.name: p.name} for p in plugins if p.kind == option.type and p.name != option.default]
        choices += VALUES.get(option.name, [])
    return choices


def list_settings(method, plugins):
    """Every side, margin and policy with the default options; and every side and margin with each other option."""
    policies = [None, *(plugin.name for plugin in plugins if plugin.kind == "missing-policy")]
    default, *others = list_options(method, plugins)
    in_turn = cycle(policies)
    return [*product(SIDES, policies, [default]), *((side, next(in_turn), o) for o, side in product(others, SIDES))]


def generate_requests(seed, *, each=None, max_subjects=2000, effort=0.3):
    """Generate all the settings of each method, or `each` of them, with a separate trial for every request."""
    plugins = load_registry().get_capabilities().plugins
    for method in (plugin for plugin in plugins if plugin.kind == "method"):
        random = np.random.default_rng([seed, *f"{method.name} {method.estimand}".encode()])
        settings = list_settings(method, plugins)
        shuffled = (settings[index] for index in random.permutation(len(settings)))
        for ((alternative, has_margin), missing, options), design in islice(zip(shuffled, cycle(DESIGNS)), each):
            margins = (-0.1, 0.0, 0.05) if method.estimand == "risk-difference" else (0.8, 1.0, 1.5)
            request = Request(
                draw_trial(random, design, missing is not None and random.random() < 0.85, max_subjects),
                method.name,
                method.estimand,
                confidence=float(random.choice(CONFIDENCES)),
                alternative=alternative,
                margin=float(random.choice(margins)) if has_margin else None,
                missing=missing,
                options=REQUIRED_OPTIONS.get(method.name, {}) | options,
                effort=effort,
                p_value=bool(random.random() < 0.3),
            )
            if _is_valid_request(request):
                yield request


def _is_valid_request(request):
    """Some options rule out others, as a two-sided statistic does a one-sided bound. A method may refuse a design."""
    try:
        run_analysis(request)
    except InputError as error:
        return not (error.field or "").startswith(("options", "method"))
    return True
