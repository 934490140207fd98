"""Measures the methods for a population, and writes the tables of docs/appendix/population.md and few-events.md."""

import argparse
import os
import shutil
import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from pathlib import Path

from benchmarks.arguments import parse_sections
from benchmarks.audit.cache import hash_plugins
from benchmarks.page import APPENDIX, ROOT, replace_part
from benchmarks.performance.section import MissingRequirement
from benchmarks.population import agreement, allocations, comparison, coverage, widths
from benchmarks.population.intervals import AnalysisCache
from benchmarks.population.section import SectionContext

#: Each section's page and function. Its part of the page has its name.
SECTIONS = {
    "enumeration": ("population.md", coverage.enumerate_unconditional),
    "simulation": ("population.md", coverage.simulate_unconditional),
    "agreement": ("few-events.md", agreement.run_section),
    "widths": ("few-events.md", widths.run_section),
    "coverage": ("few-events.md", coverage.enumerate_chan_zhang),
    "allocations": ("few-events.md", allocations.run_section),
    "comparison": ("few-events.md", comparison.run_section),
}
OUTPUT_DIRECTORY = ROOT / "build" / "population"


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.population", description=__doc__)
    parser.add_argument("--size", type=float, default=1, help="a factor on the number of trials or designs")
    parser.add_argument("--workers", type=int, default=os.cpu_count(), help="the number of processes")
    parser.add_argument("--draft", action="store_true", help="write to copies of the pages in build/population")
    arguments = parse_sections(parser, SECTIONS)
    OUTPUT_DIRECTORY.mkdir(parents=True, exist_ok=True)
    os.environ["OPENBLAS_NUM_THREADS"] = "1"  # inherited by the workers
    with ProcessPoolExecutor(arguments.workers, get_context("spawn")) as pool:
        cache = AnalysisCache(OUTPUT_DIRECTORY / f"results-{hash_plugins()}.jsonl", partial(pool.map, chunksize=4))
        context = SectionContext(arguments.size, cache, pool.map, OUTPUT_DIRECTORY)
        for name in arguments.sections or SECTIONS:
            _write_section(name, context, is_draft=arguments.draft)


def _write_section(name: str, context: SectionContext, *, is_draft: bool) -> None:
    """Run the section `name` and write its part of its page. Then exit if it found a violation."""
    (file_name, run_section), started = SECTIONS[name], time.perf_counter()
    try:
        markdown, violations = run_section(context)
    except MissingRequirement as reason:
        print(f"Skipped {name}. {reason}", flush=True)
        return
    page = Path(shutil.copy(APPENDIX / file_name, OUTPUT_DIRECTORY)) if is_draft else APPENDIX / file_name
    replace_part(page, name, markdown)
    print(
        f"{markdown}\n\nWrote {name} in {page.relative_to(ROOT)} after {time.perf_counter() - started:.0f} s.",
        flush=True,
    )
    if violations:
        raise SystemExit("\n".join([f"The section {name} failed its check on:", *map(str, violations)]))


if __name__ == "__main__":
    main()
