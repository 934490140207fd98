"""Reproduces the paper's results, and writes them into docs/appendix/reproduction.md."""

import argparse
from contextlib import closing
from statistics import fmean

from benchmarks.arguments import parse_sections
from benchmarks.page import APPENDIX, ROOT, replace_part
from benchmarks.reproduce import figure, plan, sections
from benchmarks.reproduce.store import ExperimentStore
from stratci.executors.process_pool import ProcessPool
from stratci_sdk.executor import count_usable_cores

PAGE = APPENDIX / "reproduction.md"
IMAGE = "../images/width_against_subjects.png"


def _render_balanced(store):
    figure.draw_figure(store, PAGE.parent / IMAGE)
    points = [
        store.get_numbers(plan.build_balanced(subjects, effects, method))
        for subjects in plan.BALANCED_SUBJECTS
        for effects in plan.BALANCED_EFFECTS
        for method in plan.METHODS
    ]
    return (
        f"![Mean width against subjects, for five methods and three pairs of stratum effects]({IMAGE})\n\n"
        f"The largest standard error of a point is {max(point['width_error'] for point in points):.3f}. "
        f"Of the analyses, {fmean(point['settled'] for point in points):.1%} settled."
    )


SECTIONS = {
    "simulation": sections.render_simulation,
    "combiners": sections.render_combiners,
    "case-study": sections.render_case_study,
    "statistics": sections.render_statistics,
    "larger": sections.render_larger,
    "balanced": _render_balanced,
    "differences": sections.render_differences,
}


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks.reproduce", description=__doc__)
    names = parse_sections(parser, SECTIONS).sections or list(SECTIONS)
    with closing(ProcessPool(count_usable_cores())) as workers:
        store = ExperimentStore(ROOT / "build" / "reproduce", workers)
        for name in names:
            print(f"## {name}", flush=True)
            _write_part(name, SECTIONS[name](store))
    if set(names) == set(SECTIONS):
        _write_part(
            "cost", f"Computing all of this page took {sum(store.cpu_seconds.values()) / 60:.0f} minutes of CPU time."
        )
    print(f"Wrote {PAGE.relative_to(ROOT)}")


def _write_part(name, markdown):
    replace_part(PAGE, name, markdown)
    print(f"\n{markdown}\n", flush=True)


if __name__ == "__main__":
    try:
        main()
    except KeyboardInterrupt:
        raise SystemExit("\nInterrupted. The same command resumes from the last finished cell.") from None
