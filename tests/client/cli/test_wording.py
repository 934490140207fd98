"""What the commands say about the arms, the endpoint and the files that they write."""

import subprocess

import pytest

from tests.server.running import STRATCI

FLAGS = ["--arm", "arm", "--outcome", "cured", "--event", "1", "--method", "wald"]


@pytest.fixture
def run(tmp_path):
    """Each arm has two subjects in each of four groups, and each group has a site of its own with one subject."""
    rows = [f"{arm},{cured},{group},main" for arm in "012" for cured in "01" for group in "abcd"]
    rows += [f"1,1,{group},site {group}" for group in "abcd"]
    (tmp_path / "trial.csv").write_text("\n".join(["arm,cured,group,site", *rows]))

    def run(command, *flags):
        arguments = [STRATCI, command, "trial.csv", *FLAGS, "--count", "1", *flags]
        completed = subprocess.run(arguments, cwd=tmp_path, capture_output=True, text=True, check=True)
        return completed.stdout.splitlines(), completed.stderr.splitlines()

    return run


def test_pooled_arms_are_named_and_get_a_notice(run):
    out, err = run("interval", "--treated", "1", "--treated", "2")
    assert out[0].startswith("Risk difference for cured = 1, (arm 1 + 2) minus arm 0: 10.0")
    assert out[2] == "Events: 12/20 (60.0%) for arm 1 + 2, 4/8 (50.0%) for arm 0"
    assert sum("The treated arm pools 2 arms: arm is '1' or '2'." in line for line in err) == 1


def test_a_notice_that_differs_by_item_is_given_once(run):
    _, err = run("batch", "--treated", "1", "--control", "0", "--stratum", "site", "--by", "group", "--workers", "1")
    (line,) = (line for line in err if "only one arm" in line)
    assert line.startswith("Notice (items 1-4; the details are item 1's): Stratum 'site a' has")
    assert not any("pools" in line for line in err)


def test_a_misleading_extension_gets_a_notice(run, tmp_path):
    _, err = run("interval", "--treated", "1", "--control", "0", "--output", "r.json", "--report", "r.DOCX")
    assert [line.partition(", though")[0] for line in err if "its name ends" in line] == [
        "Notice: r.json is written as text",
        "Notice: r.DOCX is written as html",
    ]
    assert (tmp_path / "r.json").read_text().startswith("Risk difference")
