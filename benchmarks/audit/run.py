"""One method at one level, through every scope."""

import time
from dataclasses import dataclass

from benchmarks.audit.cache import load_results, save_results
from benchmarks.audit.findings import audit_scope
from benchmarks.audit.intervals import IntervalCache
from benchmarks.audit.scopes import SCOPES
from stratci_sdk import Estimand
from stratci_sdk.registry import load_registry

METHODS = ("spt", "rspt", "cpt", "ws", "esi", "wald", "cmh", "mn")
LEVELS = (0.95, 0.8)


@dataclass(frozen=True)
class AuditRun:
    """`seconds` is the CPU time of the scopes that had something to compute, now or in the run that saved them."""

    findings: list
    analyses: int
    unsettled: int
    seconds: float


def run_audit(name, confidence, directory, scopes=SCOPES):
    method, path = load_registry().get_method(name, Estimand.RISK_DIFFERENCE), directory / f"{name}-{confidence}.json"
    results, seconds = load_results(path)
    intervals, findings = IntervalCache(method, confidence, results), []
    for scope, families in scopes.items():
        if scope == "one-arm" and method.leaves_out_one_armed_strata:
            continue  # its interval is about other subjects
        started, previous_count = time.process_time(), len(intervals.results)
        findings.append(finding := audit_scope(intervals, scope, families()))
        if len(intervals.results) > previous_count:
            seconds += time.process_time() - started
            save_results(path, intervals.results, seconds)
        verdict = f" BELOW ITS LEVEL: {finding}" if finding.breaks_guarantee else ""
        print(f"{name} at {confidence:.0%}, {scope}: {float(finding.last.coverage):.4f}{verdict}", flush=True)
    unsettled = sum(result.last is not None and not result.settled for result in intervals.results.values())
    return AuditRun(findings, len(intervals.results), unsettled, seconds)
