"""Random and adversarial risks for every stratum, with a given effect. `test` is a reference `ScoreTest`.

A candidate is an angle, whose sin^2 is the position on the effect's line, and an offset for each arm and stratum. Each
arm's risks are its offsets, shifted by a constant and clipped to [0, 1] so that their weighted mean is the arm's risk.
"""

from functools import partial

import numpy as np

_SURVIVOR_COUNT = 12


def compute_arm_risks(effect, is_ratio, positions):
    """Return the treated and control risks at `positions`, which run from 0 to 1 along the line of `effect`."""
    if is_ratio:
        return positions * min(effect, 1), positions * min(1 / effect, 1)
    return tuple(max(sign * effect, 0) + positions * (1 - abs(effect)) for sign in (1, -1))


def shift_offsets(offsets, weights, arm_risks):
    """Return the stratum risks for each row of `offsets`. Their weighted mean is piecewise linear in the shift."""
    knots = np.sort(np.hstack([-offsets, 1 - offsets]), axis=1)
    means = np.clip(offsets[:, None] + knots[:, :, None], 0, 1) @ weights
    shifts = np.array([np.interp(*arguments) for arguments in zip(arm_risks, means, knots, strict=True)])
    return np.clip(offsets + shifts[:, None], 0, 1)


def draw_offsets(random, arm, count):
    """Mix equal risks, risk on the longest or shortest steps, saturated and empty strata, and random risks."""
    shape = count, len(arm.steps)
    by_step = (arm.steps - arm.steps.min()) / max(np.ptp(arm.steps), 1e-9)
    scales = 10 ** random.uniform(-2, 1.5, (count, 1)) * random.choice([-1, 1], (count, 1))
    kinds = [np.zeros(shape), by_step * scales, random.integers(-1, 2, shape), random.normal(size=shape) * scales]
    return np.choose(random.integers(0, len(kinds), (count, 1)), kinds)


def draw_risks(random, test, effect, positions):
    """Return both arms' stratum risks, with one row for each of `positions`."""
    pairs = zip(test.arms, compute_arm_risks(effect, test.is_ratio, positions), strict=True)
    return [shift_offsets(draw_offsets(random, arm, len(positions)), test.weights, risks) for arm, risks in pairs]


def maximize_over_risks(random, test, effect, objective, generation_count=8, count=120):
    """Return the greatest `objective(treated_risks, control_risks)` that an evolutionary search finds at `effect`."""
    angles = np.linspace(0, np.pi / 2, 2 * count)
    offsets = np.array([draw_offsets(random, arm, len(angles)) for arm in test.arms])
    for _ in range(generation_count):
        pairs = zip(offsets, compute_arm_risks(effect, test.is_ratio, np.sin(angles) ** 2), strict=True)
        values = objective(*(shift_offsets(arm_offsets, test.weights, risks) for arm_offsets, risks in pairs))
        parents = np.resize(np.argsort(-values)[:_SURVIVOR_COUNT], count)
        scales = 10 ** random.uniform(-3, 0, count) * (np.arange(count) >= _SURVIVOR_COUNT)
        angles = np.clip(angles[parents] + 0.2 * scales * random.normal(size=count), 0, np.pi / 2)
        offsets = offsets[:, parents] + scales[:, None] * random.normal(size=offsets[:, parents].shape)
    return float(values.max())


def maximize_p_value(random, test, effect, **keywords):
    objective = partial(test.compute_p_values, test.find_extreme_outcomes(effect).astype(float))
    return maximize_over_risks(random, test, effect, objective, **keywords)


def list_effects_below(test, effect, distances):
    """Return the possible effects at `distances` below `effect`, in log ratio or in half the difference's range."""
    if test.is_ratio:
        return [effect * np.exp(-distance) for distance in distances if effect > 0]
    return [effect - distance / 2 for distance in distances if effect - distance / 2 > -1 + 1e-12]
