"""Measures what the guarantee costs in subjects, and writes it into docs/planning.md."""

import io

import stratci
from benchmarks.page import ROOT, replace_part

PAGE = ROOT / "docs" / "planning.md"
#: The treated and the control risk in each of some equal strata.
DESIGNS = [
    [(0.45, 0.30)],
    [(0.30, 0.15), (0.40, 0.25), (0.50, 0.35), (0.60, 0.45)],
    [(0.01, 0.05)],
    [(0.004, 0.02), (0.008, 0.04), (0.012, 0.06), (0.016, 0.08)],
]


def compute_row(strata):
    lines = [f"{index},1,{treated},{control}" for index, (treated, control) in enumerate(strata, 1)]
    plan = stratci.sample_size(io.StringIO("\n".join(["stratum,subjects,treated_rate,control_rate", *lines])))
    treated, control = (sum(risks) / len(strata) for risks in zip(*strata, strict=True))
    sizes = f"{plan.textbook_subjects:,} | {plan.subjects:,} | {plan.subjects / plan.textbook_subjects - 1:+.0%}"
    print(line := f"| {treated:.0%}, {control:.0%} | {len(strata)} | {sizes} |", flush=True)
    return line


def main():
    heading = ["| Mean risks | Strata | Textbook | `unconditional` | Change |", "| --- | --- | --- | --- | --- |"]
    replace_part(PAGE, "sizes", "\n".join([*heading, *map(compute_row, DESIGNS)]))
    print(f"Wrote {PAGE.relative_to(ROOT)}")


if __name__ == "__main__":
    main()
