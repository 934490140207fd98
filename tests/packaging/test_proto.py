"""The proto as others get it: printed by `stratci proto`, and guarded by `proto/baseline.sh` and `generate.sh`."""

import os
import shutil
import subprocess
from pathlib import Path

import pytest

from tests.server.running import STRATCI

CHECKOUT = Path(__file__).parents[2]
PROTO = "proto/stratci/v1/inference.proto"
FIELD = "  string label = 7;\n"
GENERATED = [".py", ".pyi", "_grpc.py", "_grpc.pyi"]


@pytest.fixture
def copy(tmp_path):
    """Just the files, with no history, and with the proto's latest additions recorded."""
    shutil.copytree(CHECKOUT / "proto", tmp_path / "proto")
    shutil.copy(CHECKOUT / "buf.yaml", tmp_path)
    recording = run_baseline_check(tmp_path)
    assert recording.returncode == 0, recording.stdout
    return tmp_path


def run_baseline_check(directory, *flags):
    environment = os.environ | {"BUF": str(STRATCI.with_name("buf"))}
    command = [directory / "proto/baseline.sh", *flags]
    return subprocess.run(command, env=environment, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True)


def edit_proto(directory, old, new):
    text = (directory / PROTO).read_text()
    assert old in text
    (directory / PROTO).write_text(text.replace(old, new, 1))


def test_the_command_prints_the_proto(tmp_path):
    assert subprocess.check_output([STRATCI, "proto"], cwd=tmp_path) == (CHECKOUT / PROTO).read_bytes()


@pytest.mark.quick_sample(1)
@pytest.mark.parametrize(
    ("old", "new", "named"),
    [
        pytest.param(FIELD, "", '"label"', id="a removed field"),
        pytest.param(FIELD, '  reserved 7;\n  reserved "label";\n', '"label"', id="a removed and reserved field"),
        pytest.param("  reserved 5;\n", "", '"[5]"', id="a released number"),
        pytest.param('  reserved "further_methods";\n', "", '"further_methods"', id="a released name"),
        pytest.param(FIELD, FIELD.replace("label", "name"), '"label"', id="a renamed field"),
        pytest.param(FIELD, FIELD.replace("string", "bytes"), '"label"', id="another type"),
        pytest.param('java_package = "', 'java_package = "org.', '"java_package"', id="another package"),
    ],
)
def test_a_breaking_change_fails_and_cannot_be_recorded(copy, old, new, named):
    recorded = (copy / "proto/baseline.binpb").read_bytes()
    edit_proto(copy, old, new)
    for finished in run_baseline_check(copy, "--check"), run_baseline_check(copy):
        assert finished.returncode == 1
        assert named in finished.stdout
    assert (copy / "proto/baseline.binpb").read_bytes() == recorded


def test_an_addition_must_be_recorded_and_is_then_guarded(copy):
    addition = "  string region = 99;\n"
    edit_proto(copy, FIELD, FIELD + addition)
    unrecorded = run_baseline_check(copy, "--check")
    assert unrecorded.returncode == 1
    assert "make proto-baseline" in unrecorded.stdout

    assert run_baseline_check(copy).returncode == 0
    assert run_baseline_check(copy, "--check").returncode == 0

    edit_proto(copy, addition, "")
    assert '"region"' in run_baseline_check(copy, "--check").stdout


def test_a_comment_can_change(copy):
    edit_proto(copy, FIELD, f"  // More words.\n{FIELD}")
    assert run_baseline_check(copy, "--check").returncode == 0


def check_generated_code(directory):
    return subprocess.run([directory / "proto/generate.sh", "--check"], capture_output=True, text=True)


@pytest.mark.parametrize("path", [PROTO, *(f"proto/stratci_wire/inference_pb2{end}" for end in GENERATED)])
def test_a_change_to_the_proto_or_its_generated_code_alone_is_found_without_the_generator(tmp_path, path):
    shutil.copytree(CHECKOUT / "proto", tmp_path / "proto")
    assert check_generated_code(tmp_path).returncode == 0
    with (tmp_path / path).open("a") as file:
        file.write("\n")
    stale = check_generated_code(tmp_path)
    assert stale.returncode == 1
    assert f" {path}\n" in stale.stderr
    assert "run proto/generate.sh" in stale.stderr
    assert [made.name for made in tmp_path.iterdir()] == ["proto"]
