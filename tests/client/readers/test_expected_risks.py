import io

import pytest

from stratci.readers.expected_risks import read_expected_risks
from stratci_sdk.errors import InputError

HEADER = "stratum,share,treated_rate,control_rate\n"


def read_text(text):
    return read_expected_risks(io.StringIO(text))


@pytest.mark.parametrize(
    ("text", "notices"),
    [
        (HEADER + "mild,0.75,0.5,0.3\nsevere,.25,0.2,0\n", []),
        ("Control rate;Treated rate;Share;Stratum;Notes\n0,3;50 %;75%;mild;x\n0;0,2;0,25;severe;\n", []),
        ("stratum,subjects,treated,treated_rate,control_rate\nmild,30,15,.5,.3\nsevere,10,5,.2,0", []),
    ],
)
def test_each_way_to_write_the_strata(text, notices):
    file = read_text(text)
    assert (file.labels, file.treated_rates, file.control_rates) == (("mild", "severe"), (0.5, 0.2), (0.3, 0))
    assert file.shares == pytest.approx((0.75, 0.25))
    assert [notice.code for notice in file.notices] == notices


def test_a_frame():
    pandas = pytest.importorskip("pandas")
    frame = pandas.DataFrame({"stratum": [1, 2], "share": 0.5, "treated_rate": [1e-5, 1], "control_rate": 0.1})
    file = read_expected_risks(frame)
    assert (file.labels, file.shares, file.treated_rates) == (("1", "2"), (0.5, 0.5), (1e-5, 1))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (HEADER + "a,0.5,45,30\nb,0.5,.4,.3", "line 2, column treated_rate: a rate must be from 0 to 1, not '45'"),
        (HEADER + "a,0.5,.4,.3\nb,0.5,.4,", "line 3, column control_rate: write a rate as 0.25"),
        (HEADER + "a,half,.4,.3", "line 2, column share: write a share as 0.25"),
        (HEADER + "a,1,.4,.3\nb,0,.4,.3", "line 3, column share: '0' cannot be a stratum's size"),
        (HEADER + "a,0.5,.4,.3\nb,0.3,.4,.3", "the shares add up to 0.8, not 1"),
        (HEADER + "a,0.5,.4,.3\nb,0.48,.4,.3", "the shares add up to 0.98, not 1"),
        ("stratum,share,treated,treated_rate,control_rate\na,1,9,.4,.3", "treated gives no allocation ratio"),
        ("stratum,subjects,treated,treated_rate,control_rate\na,8,9,.4,.3", "column treated: cannot treat 9 of 8"),
        (HEADER + "a,60,.4,.3\nb,40,.4,.3", "the shares add up to 100, not 1"),
        (HEADER + "a,0.5,.4,.3\nb,0.5,.4,.3\nTotal,1,.4,.3", "line 4, column stratum: 'Total' looks like a row of"),
        (HEADER + "a,0.5,.4,.3\na,0.5,.4,.3", "line 3, column stratum: 'a' repeats"),
        (HEADER, "nothing below the header"),
        ("stratum,treated_rate,control_rate\na,.4,.3", "the header lacks share"),
        ("stratum,share,subjects,treated_rate,control_rate\na,1,9,.4,.3", "'subjects' would be ignored"),
    ],
)
def test_an_error_names_its_location(text, message):
    with pytest.raises(InputError, match=message):
        read_text(text)


@pytest.mark.parametrize(("share", "count"), [("0.33", 3), ("17%", 6), ("0.143", 7)])
def test_rounded_shares_are_normalized(share, count):
    file = read_text(HEADER + "".join(f"s{index},{share},.4,.3\n" for index in range(count)))
    assert file.shares == pytest.approx([1 / count] * count)
    assert [notice.code for notice in file.notices] == ["shares-scaled"]


def read_arm_sizes(sizes):
    rows = "".join(f"s{index},{subjects},{treated},.4,.3\n" for index, (subjects, treated) in enumerate(sizes))
    return read_text("stratum,subjects,treated,treated_rate,control_rate\n" + rows)


@pytest.mark.parametrize(
    ("sizes", "expected"),
    [
        ([(60, 40), (30, 20)], 2),
        ([(3, 2)] * 5, 2),
        ([(100, 67), (50, 33)], 2),
        ([(41, 21), (31, 16)], 1),
        ([(101, 51)], 1),
        ([(50, 20), (25, 10)], 2 / 3),
        ([(100, 70), (10, 7)], 7 / 3),
    ],
)
def test_the_ratio_is_inferred_from_the_arm_sizes(sizes, expected):
    file = read_arm_sizes(sizes)
    assert file.infer_ratio() == expected
    file.check_ratio(expected)
    with pytest.raises(InputError, match="contradicts"):
        file.check_ratio(expected / 2)


@pytest.mark.parametrize("sizes", [[(60, 40), (60, 20)], [(10, 5), (10, 6)], [(10, 0)], [(10, 10), (4, 4)]])
def test_an_unclear_ratio_is_refused(sizes):
    file = read_arm_sizes(sizes)
    with pytest.raises(InputError, match="the allocation ratio is unclear, since 's0' has"):
        file.infer_ratio()
    with pytest.raises(InputError, match="contradicts"):
        file.check_ratio(1)
