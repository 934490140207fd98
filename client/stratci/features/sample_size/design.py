"""The design of a trial apart from its size: the strata, the allocation and the analysis."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cached_property
from typing import NamedTuple

from stratci_sdk.estimands import Estimand
from stratci_sdk.plan import DEFAULT_POLICY
from stratci_sdk.request import Alternative, Request, float_to_fraction

_MAX_BLOCK_SIZE = 10
_EFFECT_TOLERANCE = 1e-12  # floating-point error from normalizing the shares


class PlannedStratum(NamedTuple):
    """`share` is of all subjects, and the rates are the true risks of the event."""

    label: str
    share: float
    treated_rate: float
    control_rate: float


class Arms(NamedTuple):
    """The subjects randomized to each arm."""

    treated: int
    control: int


@dataclass(frozen=True)
class TrialDesign:
    """Each subject has the event, and goes missing, independently. The size of each arm of each stratum is fixed."""

    strata: tuple[PlannedStratum, ...]
    #: The analysis as specified. With a margin, `alternative` only directs `test`. The trial is a placeholder.
    request: Request
    #: Treated subjects for each control.
    ratio: float = 1.0
    #: The probability that an outcome is missing, whatever the arm and the outcome.
    missing_share: float = 0.0

    @property
    def policy(self) -> str | None:
        """The policy for the missing outcomes, if any are expected."""
        return (self.request.missing or DEFAULT_POLICY) if self.missing_share else None

    @cached_property
    def test(self) -> Request:
        """The one-sided request whose decision counts.

        With a margin it is at half of alpha, as in a table. Without one it is against no effect: at alpha if `request`
        is one-sided, and otherwise at half of alpha on the side of the true effect.
        """
        request, no_effect = self.request, self.request.scale.no_effect
        one_sided_confidence = float(1 - request.alpha / 2)
        if request.margin is not None:
            return replace(request, confidence=one_sided_confidence)
        if request.alternative != Alternative.TWO_SIDED:
            return replace(request, margin=no_effect)
        side = Alternative.LESS if self.effect < no_effect else Alternative.GREATER
        return replace(request, margin=no_effect, alternative=side, confidence=one_sided_confidence)

    @property
    def margin(self) -> float:
        """The value that is tested against, which by default is no effect."""
        assert self.test.margin is not None
        return self.test.margin

    @property
    def effect(self) -> float:
        """The estimand at the average risks; for an odds ratio, the Mantel-Haenszel average of the strata's."""
        return self._compute_effect(self.strata)

    @property
    def is_claim_true(self) -> bool:
        """Whether `effect` lies strictly on the side of `margin` that `test` claims."""
        if math.isclose(self.effect, self.margin, rel_tol=_EFFECT_TOLERANCE, abs_tol=_EFFECT_TOLERANCE):
            return False
        return (self.effect > self.margin) == (self.test.alternative == Alternative.GREATER)

    @property
    def analysed_effect(self) -> float:
        return self._compute_effect(self.analysed_strata)

    @property
    def fills_missing(self) -> bool:
        """Whether the policy gives each missing outcome a value, so that a complete trial is analysed."""
        return self.policy in ("bounds", "non-responder")

    @cached_property
    def analysed_strata(self) -> tuple[PlannedStratum, ...]:
        """The strata with the risks that the method sees, once the policy has filled in the missing outcomes."""
        if not self.fills_missing:
            return self.strata

        def impute_rate(rate: float, side_with_events: Alternative) -> float:
            as_events = self.policy == "bounds" and self.test.alternative == side_with_events
            return rate + self.missing_share * (as_events - rate)

        return tuple(
            PlannedStratum(
                label, share, impute_rate(treated, Alternative.LESS), impute_rate(control, Alternative.GREATER)
            )
            for label, share, treated, control in self.strata
        )

    @property
    def analysed_share(self) -> float:
        """The expected share of the subjects that the method sees."""
        return 1.0 if self.fills_missing else 1 - self.missing_share

    @cached_property
    def block(self) -> int:
        """The smallest block that can be split in the ratio, such as 3 at 2:1; or 1 if it exceeds `_MAX_BLOCK_SIZE`."""
        treated = Fraction(self.ratio / (1 + self.ratio)).limit_denominator(_MAX_BLOCK_SIZE)
        return treated.denominator if math.isclose(treated, self.ratio * (1 - treated), rel_tol=2e-3) else 1

    def allocate_arms(self, subjects: int) -> tuple[Arms, ...]:
        """Return each stratum's arm sizes: whole blocks by largest remainders, then any incomplete block."""
        blocks, remainder = divmod(subjects, self.block)
        shares = [Fraction(stratum.share) for stratum in self.strata]
        scale = blocks / sum(shares)
        quotas = [scale * share for share in shares]
        sizes = [self.block * math.floor(quota) for quota in quotas]
        by_remainder = sorted(range(len(sizes)), key=lambda k: -(quotas[k] % 1))
        spare_blocks = blocks - sum(sizes) // self.block
        for k, extra in zip(by_remainder, [self.block] * spare_blocks + [remainder], strict=False):
            sizes[k] += extra
        # Rounding the running total keeps the whole trial in the ratio.
        arms, subject_total, treated_total = [], 0, 0
        for size in sizes:
            subject_total += size
            treated = math.floor(subject_total * self.treated_share + Fraction(1, 2)) - treated_total
            treated_total += treated
            arms.append(Arms(treated, size - treated))
        return tuple(arms)

    def has_two_armed_stratum(self, subjects: int) -> bool:
        """Return whether a trial of `subjects` has a stratum with both arms."""
        return any(map(all, self.allocate_arms(subjects)))

    @cached_property
    def treated_share(self) -> Fraction:
        share = Fraction(self.ratio) / (1 + Fraction(self.ratio))
        return share.limit_denominator(self.block) if self.block > 1 else share

    def _compute_effect(self, strata: Sequence[PlannedStratum]) -> float:
        if self.request.estimand == Estimand.ODDS_RATIO:
            rows = [tuple(map(float_to_fraction, stratum[1:])) for stratum in strata]
            numerator = sum(share * treated * (1 - control) for share, treated, control in rows)
            denominator = sum(share * control * (1 - treated) for share, treated, control in rows)
            return float(numerator / denominator) if denominator else math.inf if numerator else 1.0
        total_share = sum(float_to_fraction(stratum.share) for stratum in strata)
        treated = sum(float_to_fraction(stratum.share) * float_to_fraction(stratum.treated_rate) for stratum in strata)
        control = sum(float_to_fraction(stratum.share) * float_to_fraction(stratum.control_rate) for stratum in strata)
        effect = self.request.estimand.definition.from_risks(
            Fraction(treated / total_share), Fraction(control / total_share)
        )
        return self.request.scale.no_effect if effect is None else float(effect)
