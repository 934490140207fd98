"""Measures the price of the guarantee on the published trials, and writes it into docs/appendix/price.md."""

import json
from dataclasses import astuple

from benchmarks.audit.cache import hash_plugins
from benchmarks.page import APPENDIX, ROOT, replace_part
from benchmarks.price import tables
from benchmarks.price.widths import METHODS, REFERENCE_METHOD, TimedInterval, analyse_trial
from tests.reference.published import TRIALS


def main():
    page, directory = APPENDIX / "price.md", ROOT / "build" / "price" / hash_plugins()
    for estimand in METHODS:
        results = _load_or_compute_results(estimand, directory / f"{estimand}.json")
        table = tables.render_table(results, estimand)
        replace_part(page, estimand, table)
        print(f"{table}\n")
    print(f"Wrote {page.relative_to(ROOT)}")


def _load_or_compute_results(estimand, path):
    """Return the results by trial, smallest first, and then by method. They are cached at `path`."""
    if not path.exists():
        computed = {}
        for name, trial in TRIALS.items():
            print(f"{estimand}: {name}", flush=True)
            computed[name] = {
                m: astuple(analyse_trial(trial.observed, m, estimand)) for m in (REFERENCE_METHOD, *METHODS[estimand])
            }
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(json.dumps(computed), encoding="utf-8")
    saved = json.loads(path.read_text(encoding="utf-8"))
    names = sorted(TRIALS, key=lambda name: TRIALS[name].observed.subjects)
    return {name: {method: TimedInterval(*fields) for method, fields in saved[name].items()} for name in names}


if __name__ == "__main__":
    main()
