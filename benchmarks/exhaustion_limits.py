"""The sizes at which exhaustion settles, as docs/methods.md states: `python -m benchmarks.exhaustion_limits`."""

import stratci

SIZES = {
    ("spt", "sterne"): [(1, 100), (1, 120), (2, 28), (2, 36), (3, 14), (3, 18)],
    ("spt", "studentized"): [(1, 100), (1, 120), (2, 40), (2, 50), (3, 16), (3, 20)],
    ("cpt", "sterne"): [(2, 80), (2, 100)],
    ("cpt", "studentized"): [(2, 80), (2, 100)],
}

if __name__ == "__main__":
    for (method, statistic), sizes in SIZES.items():
        for strata, size in sizes:
            rows = [(size // 4 - k, size // 2, size // 6, size // 2) for k in range(strata)]
            result = stratci.interval(stratci.Trial.from_counts(rows), method=method, options={"statistic": statistic})
            effort = result.progress.effort_spent
            print(f"{method} {statistic}: {strata} of {size}, settled: {result.settled}, effort {effort:.2f}")
