"""However far each of the box's limits is taken, its subset and superset hold the exact box between them."""

from fractions import Fraction
from itertools import product

from stratci_methods.engine.arm_totals.restriction import Restriction
from stratci_methods.engine.arm_totals.wendell_schmee import SearchedLimit, create_limit_search
from stratci_methods.engine.work import run_to_completion
from stratci_sdk import Alternative, Problem, Trial

TRIAL = Trial.from_counts([(14, 30, 9, 28), (19, 24, 8, 25), (6, 17, 3, 12)])


def create_certified_box(create_search=create_limit_search):
    box = Restriction(Problem(TRIAL, Fraction(1, 20), Alternative.TWO_SIDED), create_search)
    run_to_completion(box.compute_initial_bounds())
    return box


def test_only_the_limits_near_the_given_totals_are_refined():
    by_exhaustion = create_certified_box()
    exact = by_exhaustion.outer
    assert by_exhaustion.inner == exact
    middle = sum(exact.treated) / 2, sum(exact.control) / 2
    efforts = []
    for point in middle, (exact.treated[1], middle[1]):
        box = create_certified_box(SearchedLimit)
        efforts.append(sum(work.effort for work in box.refine_limits_near([point])))
        assert box.inner & exact == box.inner != exact
        assert box.outer & exact == exact
    assert box.inner.treated[1] == box.outer.treated[1]
    assert efforts[0] < efforts[1]
    for totals in product(*((low - 1, low, high, high + 1) for low, high in (exact.treated, exact.control))):
        assert box.contains_totals(totals) is (totals in exact)
