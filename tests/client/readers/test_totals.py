import io
import random

import pytest

from stratci import InputError, read_counts
from stratci.readers.counts import read_counts_file
from stratci.readers.overlap import find_overlap
from stratci_sdk.trial import COUNT_FIELDS, Stratum
from tests.client.readers.simulated_counts import (
    OVERLAP_KINDS,
    measure_detections,
    measure_false_refusals,
    simulate_distinct_strata,
)

STRATA = "stratum,treated_events,treated_total,control_events,control_total\na,1,10,2,10\nb,2,10,3,10\n"


@pytest.mark.parametrize("label", ["Total population", "Total patients randomised", "All sites combined"])
def test_a_total_that_does_not_add_up_is_never_a_stratum(label):
    with pytest.raises(InputError, match="it has 21 where the strata add up to 20"):
        read_counts(io.StringIO(f"{STRATA}{label},3,21,5,20\n"))


def test_a_largest_row_that_mentions_a_total_needs_distinct_rows():
    text = f"{STRATA}Total hip,3,21,5,20\n"
    with pytest.raises(InputError, match=r"'Total hip' looks like a row of totals.*--distinct-rows"):
        read_counts(io.StringIO(text))
    assert read_counts(io.StringIO(text), distinct_rows=True).subjects == 81
    assert read_counts(io.StringIO(f"{text}Total knee,2,12,1,14\n")).subjects == 107


def format_rows(rows):
    return io.StringIO("site,treated,control\n" + "\n".join(rows))


def read_rows(rows):
    reading = read_counts_file(format_rows(rows))
    return reading.trial.subjects, [notice.code for notice in reading.notices]


NORTH, SOUTH = ["North F,3/5,1/4", "North M,2/4,1/5"], ["South F,4/6,2/5", "South M,1/7,0/4"]
SEX, AGE = ["Male,8/29,3/25", "Female,8/22,2/26"], ["Under 65,10/30,3/31", "65 or over,6/21,2/20"]


@pytest.mark.parametrize("label", ["{} subtotal", "Subtotal", "Total", "Total {}", "{} (all)", "{} overall", "All {}"])
def test_labelled_subtotals_are_left_out(label):
    north, south = f"{label.format('North')},5/9,2/9", f"{label.format('South')},5/13,2/9"
    assert read_rows([*NORTH, north, *SOUTH, south]) == (40, ["subtotal-row"] * 2)
    assert read_rows([north, *NORTH, south, *SOUTH, "Grand total,10/22,4/18"]) == (
        40,
        ["subtotal-row"] * 2 + ["total-row"],
    )
    if "{}" in label:
        assert read_rows([*NORTH, *SOUTH, north, south]) == (40, ["subtotal-row"] * 2)


def test_a_subtotal_that_does_not_add_up_is_refused():
    with pytest.raises(InputError, match="'North subtotal' looks like a row of totals"):
        read_rows([*NORTH, "North subtotal,5/10,2/9", *SOUTH])


NORTH_SUM, SOUTH_SUM = "North,5/9,2/9", "South,5/13,2/9"
STAGE = ["I,5/19,1/21", "II,5/18,1/19", "III,6/14,3/11"]
OVERLAPPING_ROWS = {
    "subtotals below": [*NORTH, NORTH_SUM, *SOUTH, SOUTH_SUM],
    "subtotals above": [NORTH_SUM, *NORTH, SOUTH_SUM, *SOUTH],
    "subtotals last": [*NORTH, *SOUTH, NORTH_SUM, SOUTH_SUM],
    "unlabelled total": [*STAGE[:2], "Trial,16/51,5/51", STAGE[2]],
    "two factors": SEX + AGE,
    "two factors, sorted": sorted(SEX + AGE),
    "three factors, sorted": sorted(SEX + AGE + STAGE),
    "a third factor omits unknowns": [*SEX, "Smoker,5/20,1/20", "Never,9/28,3/29", *AGE],
    "the second factor omits unknowns": [*SEX, "Smoker,5/20,1/20", "Never,9/28,3/29"],
    "equal sizes": ["Male,3/10,2/10", "Female,5/10,4/10", "Young,6/10,1/10", "Old,2/10,5/10"],
    "endpoints": ["Stroke,9/112,14/107", "Bleeding,21/112,12/107"],
    "named endpoints": ["Death,4/50,7/50", "Stroke,9/50,14/50"],
    "visits": ["Week 4,4/50,7/50", "Week 8,9/50,14/50"],
    "shared control": ["A,20/61,12/58", "B,25/55,12/58", "C,31/64,12/58"],
    "named doses": ["10 mg,20/50,12/50", "20 mg,25/50,12/50"],
}


@pytest.mark.parametrize("rows", OVERLAPPING_ROWS.values(), ids=OVERLAPPING_ROWS)
def test_overlapping_rows_are_refused_unless_declared_distinct(rows):
    with pytest.raises(InputError, match=r"counted more than once.*--distinct-rows"):
        read_rows(rows)
    assert len(read_counts(format_rows(rows), distinct_rows=True).strata) == len(rows)


@pytest.mark.parametrize("total", ["Overall,16/51,5/51", "Total,32/102,10/102"])
def test_the_refusal_names_the_overlapping_rows_beside_a_total(total):
    with pytest.raises(InputError, match=r"'Male' \+ 'Female' have the same counts as 'Under 65' \+ '65 or over'"):
        read_rows([total, *SEX, *AGE])


@pytest.mark.parametrize("command", [["interval"], ["batch", "--workers", "1"]])
def test_commands_accept_distinct_rows(cli, command, tmp_path):
    (path := tmp_path / "counts.csv").write_text(format_rows(SEX + AGE).getvalue())
    arguments = [*command, path, "--method", "wald"]
    assert cli(*arguments).status == 2
    assert cli(*arguments, "--distinct-rows").status == 0


def test_distinct_rows_keeps_pooled_sites_but_not_a_total():
    assert read_counts(format_rows([*SEX, "Pooled sites,16/51,5/51"]), distinct_rows=True).subjects == 204
    with pytest.warns(UserWarning, match="is the sum of the strata"):
        assert read_counts(format_rows([*SEX, "Total,16/51,5/51"]), distinct_rows=True).subjects == 102


DISTINCT_ROWS = {
    "small strata that add up": ["a,1/3,1/4", "b,2/4,0/3", "c,3/7,1/7"],
    "blocks that add up": ["a,2/5,1/5", "b,1/5,2/5", "c,3/10,3/10", "d,4/10,2/10"],
    "balanced, with equal sums": ["a,8/20,5/20", "b,10/20,7/20", "c,9/20,4/20", "d,9/20,8/20"],
    "balanced, with equal controls": ["a,18/40,5/20", "b,20/40,5/20", "c,19/40,5/20"],
    "identical round strata": [f"s{k},30/100,20/100" for k in range(6)],
    "matched pairs": [f"p{k},{k % 2}/1,{k // 3 % 2}/1" for k in range(40)],
    "planned sizes less withdrawals": ["a,9/47,14/50", "b,12/49,10/48", "c,15/47,11/50", "d,8/50,12/49"],
    "incomplete blocks": ["a,3/262,1/261", "b,0/262,2/261", "c,1/240,1/241"],
    "no events": ["a,0/12,0/12", "b,0/18,0/18", "c,0/30,0/30"],
    "crossed factors": ["Smoker N,8/20,5/20", "Non-smoker N,9/20,7/20", "Smoker S,9/20,4/20", "Non-smoker S,8/20,8/20"],
}


@pytest.mark.parametrize("rows", DISTINCT_ROWS.values(), ids=DISTINCT_ROWS)
def test_coincidences_within_chance_are_read(rows):
    assert len(read_counts(format_rows(rows)).strata) == len(rows)


def test_simulated_distinct_strata_are_rarely_refused():
    designs = [(2, 200), (3, 200), (4, 200), (6, 50), (12, 4), (300, 2)]
    refusals = sum(count * measure_false_refusals(strata, size, count) for strata, count in designs for size in (4, 50))
    assert refusals <= 4


@pytest.mark.quick_sample(2)
@pytest.mark.parametrize("kind", [kind for kind in OVERLAP_KINDS if kind != "two factors, 3% unknown"])
def test_simulated_overlapping_rows_are_refused(kind):
    assert measure_detections(kind, 314, 20) >= 0.7


def test_a_total_is_found_among_the_most_strata():
    strata = simulate_distinct_strata(random.Random(1), 9999, 10)
    assert find_overlap(strata) is None
    total = Stratum(*(sum(getattr(stratum, field) for stratum in strata) for field in COUNT_FIELDS), label="Trial")
    assert "'Trial'" in find_overlap([*strata[:5000], total, *strata[5000:]]).description


@pytest.mark.parametrize("label", ["Pooled sites", "Combined centres", "Pooled", "All other sites"])
def test_pooled_sites_are_a_stratum(label):
    assert read_rows([*SEX, f"{label},1/5,1/5"]) == (112, [])


def test_many_small_strata_get_no_notice():
    draw = random.Random(1)
    for most in 1, 3, 10:
        sizes = [(draw.randint(1, most), draw.randint(1, most)) for _ in range(300)]
        rows = [f"s{k},{draw.randint(0, m)}/{m},{draw.randint(0, n)}/{n}" for k, (m, n) in enumerate(sizes)]
        assert read_rows(rows) == (sum(map(sum, sizes)), [])
