"""The potential outcomes of a trial's subjects, and the exact distribution of the observed counts."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from fractions import Fraction
from functools import lru_cache
from itertools import product

from stratci_sdk.allocation import Allocation
from stratci_sdk.errors import InputError
from stratci_sdk.estimands import Estimand
from stratci_sdk.request import float_to_fraction
from stratci_sdk.tables import Table
from stratci_sdk.trial import Stratum, Trial

MAX_FACTORS = 20


@dataclass(frozen=True)
class Population:
    """For each stratum, a table of potential outcomes and the number of its subjects who will be treated."""

    tables: tuple[Table, ...]
    treated: tuple[int, ...]
    #: Only for drawing new subjects: the treated and control rates that each table was rounded from, if it was.
    rates: tuple[tuple[float, float] | None, ...] = ()
    #: Only for minimization: each stratum's level of each factor. Without them, the stratum is the one factor.
    levels: tuple[tuple[int, ...], ...] = ()

    def __post_init__(self) -> None:
        object.__setattr__(self, "tables", tuple(map(Table._make, self.tables)))
        object.__setattr__(self, "treated", tuple(self.treated))
        if len(self.tables) != len(self.treated):
            raise InputError(f"there are {len(self.treated)} numbers treated for {len(self.tables)} tables")
        if any(len(each) not in (0, len(self.tables)) for each in (self.rates, self.levels)):
            raise InputError("rates and levels must be given for every stratum or for none")
        if any(not 0 < len(levels) == len(self.levels[0]) <= MAX_FACTORS for levels in self.levels):
            raise InputError(f"every stratum needs a level of each factor, and there can be up to {MAX_FACTORS}")
        for table in self.tables:
            if min(table) < 0:
                raise InputError(f"a count cannot be negative, as in {table}")
        if not any(allocation.treated and allocation.controls for allocation in self.allocations):
            raise InputError("no stratum has both treated and control subjects, so there is nothing to compare")

    @property
    def subjects(self) -> int:
        return sum(table.subjects for table in self.tables)

    @property
    def allocations(self) -> tuple[Allocation, ...]:
        """One for each stratum."""
        return tuple(Allocation(t.subjects, treated) for t, treated in zip(self.tables, self.treated, strict=True))

    @property
    def allocation_count(self) -> int:
        """The number of allocations of the whole trial, all equally likely."""
        return math.prod(allocation.count for allocation in self.allocations)

    @property
    def design(self) -> Trial:
        """A trial with these arms and no events, for checks that need only the sizes."""
        return Trial(tuple(Stratum(0, each.treated, 0, each.controls) for each in self.allocations))

    def get_rates(self, index: int) -> tuple[float, float] | None:
        return self.rates[index] if self.rates else None

    @property
    def risks(self) -> list[tuple[Fraction, Fraction]]:
        """Each stratum's treated and control risk: its rates if it has them, or else its table's proportions."""
        risks = []
        for k, table in enumerate(self.tables):
            proportions = (Fraction(events, table.subjects or 1) for events in table.arm_totals)
            treated, control = map(float_to_fraction, rates) if (rates := self.get_rates(k)) else proportions
            risks.append((treated, control))
        return risks

    def compute_true_value(self, estimand: Estimand) -> Fraction | float | None:
        """Return the exact value of `estimand`: a fraction, infinity, or None for the ratio 0/0.

        An update's ends are rounded, so compare them with the `float` of this.
        """
        totals: list[tuple[Fraction | int, Fraction | int]] = [table.arm_totals for table in self.tables]
        if self.rates:
            totals = [(t.subjects * r1, t.subjects * r0) for t, (r1, r0) in zip(self.tables, self.risks, strict=True)]
        treated, control = map(sum, zip(*totals, strict=True))
        treated_risk, control_risk = Fraction(treated, self.subjects), Fraction(control, self.subjects)
        return Estimand(estimand).definition.from_risks(treated_risk, control_risk)

    def compute_common_odds_ratio(self) -> float | None:
        """Return the Mantel-Haenszel average of the strata's odds ratios, or None if no stratum has one.

        Raises `InputError` unless they agree to 1%, which allows for rates that were typed to a few digits.
        """
        products = [
            (float(table.subjects * treated * (1 - control)), float(table.subjects * control * (1 - treated)))
            for table, (treated, control) in zip(self.tables, self.risks, strict=True)
        ]
        ratios = [
            numerator / denominator if denominator else math.inf
            for numerator, denominator in products
            if numerator or denominator
        ]
        if not ratios:
            return None
        if max(ratios) > 1.01 * min(ratios):
            raise InputError(
                f"the strata's odds ratios run from {min(ratios):.4g} to {max(ratios):.4g}, so there is no common one "
                "to cover; they must agree to 1%. Rates are rounded to whole subjects unless an allocation is chosen",
                "estimand",
            )
        numerator, denominator = map(math.fsum, zip(*products, strict=True))
        return numerator / denominator if denominator else math.inf

    def enumerate_outcomes(self) -> Iterator[tuple[Trial, int]]:
        """Yield each observable trial once, with the number of allocations that give it.

        Their number is the product of the strata's outcome counts.
        """
        for strata in product(*map(_list_stratum_outcomes, self.tables, self.allocations)):
            yield Trial(tuple(stratum for stratum, _ in strata)), math.prod(ways for _, ways in strata)


def table_from_rates(subjects: int, treated_rate: float, control_rate: float) -> Table:
    """Return the table whose arm totals are `subjects` times each rate, rounded half up, with `both` maximal.

    >>> table_from_rates(50, 0.25, 0.1)
    Table(both=5, treated_only=8, control_only=0, neither=37)
    """
    if subjects < 0:
        raise InputError(f"a count cannot be negative, but this is {subjects}", "subjects")
    for field, rate in (("treated_rate", treated_rate), ("control_rate", control_rate)):
        if not 0 <= rate <= 1:
            hint = f"; for {rate:g}% write {rate / 100:g}" if 1 < rate <= 100 else ""
            raise InputError(f"a rate must be from 0 to 1, not {rate:g}{hint}", field)
    treated, control = (
        math.floor(subjects * float_to_fraction(r) + Fraction(1, 2)) for r in (treated_rate, control_rate)
    )
    both = min(treated, control)
    return Table(both, treated - both, control - both, subjects - max(treated, control))


@lru_cache(maxsize=256)
def _list_stratum_outcomes(table: Table, allocation: Allocation) -> tuple[tuple[Stratum, int], ...]:
    return tuple(
        (Stratum(treated_events, allocation.treated, control_events, allocation.controls), ways)
        for (treated_events, control_events), ways in sorted(allocation.ways(table).items())
    )


def enumerate_populations(*design: tuple[int, int]) -> Iterator[Population]:
    """Yield every population with the stratum sizes in `design`, each given as (subjects, treated)."""
    for tables in product(*(_enumerate_tables(subjects) for subjects, _ in design)):
        yield Population(tables, tuple(treated for _, treated in design))


def _enumerate_tables(subjects: int) -> Iterator[Table]:
    for counts in product(range(subjects + 1), repeat=3):
        if sum(counts) <= subjects:
            yield Table._make((*counts, subjects - sum(counts)))
