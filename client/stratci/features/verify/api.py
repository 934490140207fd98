"""`stratci.verify`: reads saved results, and checks each."""

import sys
from collections.abc import Sequence
from functools import partial
from typing import Unpack

from stratci.executors.execution_spec import ExecutionSpec
from stratci.features.monitor import Monitor
from stratci.features.public_api import ExecutionKeywords, public_api
from stratci.features.verify.result import VerifyResult, describe_verification
from stratci.features.verify.saved import read_saved_results
from stratci.features.verify.verification import plan_recomputation, verify_result
from stratci.readers.input_files import identify_file
from stratci.rendering.plain import encode_lines
from stratci.result import format_notices
from stratci_sdk.registry import load_registry
from stratci_sdk.update import Notice, Update


@public_api
def verify(
    source: object,
    *,
    effort: float | None = None,
    timeout: float | None = None,
    **keywords: Unpack[ExecutionKeywords],
) -> VerifyResult:
    """Check saved results against their counts and witnesses, then recompute them, by default in this process.

    Wherever they are recomputed, the checks are made here, so their plugins must be installed here.

    Parameters
    ----------
    source : path, open file, Update, BatchResult, dict, or list of the last three
        What `interval` or `batch` gave, or saved as JSON, JSON lines or msgpack.
    effort : float, optional
        How much to search. The default is the effort saved in each result.
    timeout : float, optional
        Seconds after which each search is cut short. A saved timeout is not applied.
    $execution

    Returns
    -------
    VerifyResult
        Its `verdict` is "confirmed", "not-decided" or "refuted": the worst among its `results`.

    Examples
    --------
    >>> result = stratci.interval(stratci.read_counts("examples/pouchitis.csv"))
    >>> stratci.verify(result).verdict.value
    'confirmed'
    """
    execution = ExecutionSpec(**keywords)
    return verify_results(source, execution, Monitor(), effort=effort, timeout=timeout)


def verify_results(
    source: object, execution: ExecutionSpec, monitor: Monitor, *, effort: float | None, timeout: float | None
) -> VerifyResult:
    """Return the checks of each result that is saved in `source`."""
    notices: list[Notice] = []
    source_file = identify_file(sys.stdin if isinstance(source, str) and source == "-" else source)
    results, registry = read_saved_results(source, notices.append), load_registry()
    monitor.report_reading(notices, format_notices(notices))
    plans = [plan_recomputation(saved, registry, effort, timeout) for saved in results]
    recomputed: Sequence[Update | None] = [None] * len(plans)
    if execution != ExecutionSpec():
        with execution.open_backend(len(plans)) as backend:
            recomputed = backend.compute_results(plan.first.request for plan in plans)
    verifications = []
    for saved, plan, new in zip(results, plans, recomputed, strict=True):
        verifications.append(verify_result(saved, plan, registry, new))
        lines = describe_verification(verifications[-1]) + [""] * (len(results) > 1)
        monitor.publish_part(partial(encode_lines, lines))
    return VerifyResult(tuple(verifications), tuple(notices), source_file)
