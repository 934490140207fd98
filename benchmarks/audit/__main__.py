"""Runs the coverage audit on two cores, and writes its findings into docs/appendix/coverage.md."""

from concurrent.futures import ProcessPoolExecutor

from benchmarks.audit.cache import hash_plugins
from benchmarks.audit.page import render_parts
from benchmarks.audit.run import LEVELS, METHODS, run_audit
from benchmarks.audit.scopes import SCOPES
from benchmarks.page import APPENDIX, ROOT, replace_part


def main():
    page, code_hash = APPENDIX / "coverage.md", hash_plugins()
    with ProcessPoolExecutor(2) as pool:
        jobs = [
            pool.submit(run_audit, name, level, ROOT / "build" / "audit" / code_hash)
            for name in METHODS
            for level in LEVELS
        ]
        runs = [job.result() for job in jobs]
    for name, markdown in render_parts(runs, SCOPES, code_hash).items():
        replace_part(page, name, markdown)
    print(f"Wrote {page.relative_to(ROOT)}")
    check_guarantees(runs)


def check_guarantees(runs):
    if violations := [finding for audit_run in runs for finding in audit_run.findings if finding.breaks_guarantee]:
        raise SystemExit("\n".join(["A finite-sample method is below its level:", *map(str, violations)]))
    print("Every finite-sample method is at or above its level.")


if __name__ == "__main__":
    main()
