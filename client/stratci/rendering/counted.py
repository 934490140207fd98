"""What was counted in a subject-level file, for the user to check against what they know of the trial."""

from collections.abc import Sequence

from stratci.readers.counted import CountedTrial, Exclusions
from stratci.rendering import plain
from stratci_sdk.trial import COUNT_FIELDS, Stratum

_MAX_LISTED_STRATA = 40
_TRUNCATED_STRATUM_COUNT = 10
_MAX_LABEL_WIDTH = 60


def describe_counted(counted: CountedTrial) -> list[str]:
    """Return the lines that say what was counted in a file of subjects. A counts file has none."""
    if (rows := counted.rows) is None:
        return []
    other_arms = f"{rows.other_arms:,} in other arms, " if rows.other_arms else ""
    return [
        f"{counted.name}: {plain.format_count(rows.read, 'row')} read, {rows.filtered_out:,} filtered out, {other_arms}"
        f"{rows.analysed:,} analysed, of which {rows.missing:,} missing the outcome",
        *[f"  Also missing: {plain.format_count(counted.absent_count, 'subject')} with no selected row"]
        * bool(counted.absent_count),
        *(f"  {role}: {meaning}" for role, meaning in counted.meanings),
        "",
        *(f"  {line}" for line in _format_strata(counted.display_trial.strata, with_missing=rows.missing > 0)),
        "",
    ]


def describe_left_out(counted: CountedTrial) -> list[str]:
    """Return the line of a result's text that accounts for the subjects who are not in it, if there are any."""
    exclusions = format_exclusions(counted.exclusions)
    return [f"Left out: {exclusions}."] if exclusions else []


def format_exclusions(exclusions: Exclusions) -> str:
    """Return how many subjects were left out of each arm and why, or "" if none were."""
    parts = []
    if exclusions.filtered_treated or exclusions.filtered_control:
        treated, control = exclusions.filtered_treated, exclusions.filtered_control
        parts.append(f"{treated:,} treated and {control:,} control by the filter")
    if other_count := exclusions.filtered_other + exclusions.other_arms:
        parts.append(f"{other_count:,} in other arms")
    return "; ".join(parts)


def _format_strata(strata: Sequence[Stratum], *, with_missing: bool) -> list[str]:
    listed = strata if len(strata) <= _MAX_LISTED_STRATA else strata[:_TRUNCATED_STRATUM_COUNT]
    groups = [(_format_label(stratum), [stratum]) for stratum in listed]
    if rest := list(strata[len(listed) :]):
        groups.append((f"({len(rest):,} more strata)", rest))
    if len(strata) > 1:
        groups.append(("(total)", list(strata)))
    rows = [["Stratum", "Treated: events", "total", "missing", "Control: events", "total", "missing"]]
    fields = [field for arm in ("treated", "control") for field in COUNT_FIELDS if field.startswith(arm)]
    for label, group in groups:
        rows.append([label, *(f"{sum(getattr(stratum, field) for stratum in group):,}" for field in fields)])
    if not with_missing:
        rows = [row[:3] + row[4:6] for row in rows]
    return plain.align_columns(rows, right_aligned=range(1, 7))


def _format_label(stratum: Stratum) -> str:
    label, half = plain.escape_unprintable(stratum.label), _MAX_LABEL_WIDTH // 2
    return label if len(label) <= _MAX_LABEL_WIDTH else f"{label[: half - 3]}...{label[-half:]}"
