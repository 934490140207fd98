"""Keeps totals, subtotals and overlapping subgroups from being read as strata, which would count subjects twice.

A row is left out only if both its label and its counts say that it is a sum. Either alone is an error, unless chance
explains the counts (see `overlap`).

"Total", "Overall" or "All sites" is an error if it is not the sum of the strata, but a file's only row may be called
"Overall". "North subtotal" and "North (all)" are left out if they are the sum of the rows next to them, or of those
with "North"; otherwise the first is an error and the second a stratum. "Pooled sites" is a stratum unless it is within
10% of all the others together, and "Total hip" unless it has 75% of their subjects or more.

With `distinct_rows`, only a label such as "Total", "Overall" or "North subtotal" marks a sum.
"""

import re
from collections import defaultdict
from collections.abc import Mapping
from itertools import accumulate

from stratci.readers.location import SourceLocation, quote_text
from stratci.readers.overlap import find_overlap
from stratci_sdk.trial import COUNT_FIELDS, Stratum
from stratci_sdk.update import Notice

_TOTAL = r"(.* )?(sub)?totals?|sub ?totals?( .*)?|totals? (n|all|for|of)\b.*|sum|summe|gesamt|totaal|totale"
_EVERYONE = (
    r"(overall|all|pooled|combined|totals?)"
    r"( (strata|subjects|patients|participants|sites|cent(re|er)s|population|cohort|sample|study|trial|number"
    r"|randomi[sz]ed|enrolled|analy[sz]ed|itt|fas|pooled|combined))*"
)
_SUM_WORDS = {"total", "totals", "subtotal", "subtotals", "sub", "sum", "all", "overall", "both", "whole", "entire"}
_POOL_WORDS = {"pooled", "combined"}  # small sites are pooled into one stratum, too
_FIX = "Remove the row if it is a total, or rename it if it is a stratum."
DISTINCT_ROWS_HINT = "If every row has different subjects, add --distinct-rows"
_OVERLAP_HINT = (
    "Remove totals and keep one factor, endpoint or dose, or name them in a column and give it to `stratci batch` as "
    f"--by. {DISTINCT_ROWS_HINT}."
)


def remove_totals(
    strata: Mapping[SourceLocation, Stratum], *, distinct_rows: bool = False
) -> tuple[dict[SourceLocation, Stratum], list[Notice]]:
    """Return `strata` without the rows that are labelled as sums and add up. Refuse other rows that share subjects."""
    labelled = find_labelled_totals({location: (row.label, row.subjects) for location, row in strata.items()})
    # "North, all" is a stratum unless it adds up.
    hinted = {location for location, row in strata.items() if location not in labelled and _suggests_sum(row.label)}
    if distinct_rows:
        labelled = {location for location in labelled if _SUM_WORDS & {*_split_words(strata[location].label)}}
        hinted = set()
    subtotals = _find_subtotals(strata, labelled | hinted) | _find_subtotals(strata, labelled)
    bare = [location for location in labelled if _is_everyone(strata[location].label)]
    if len(bare) == 1:  # a lone "Overall" that covers only some rows shows that the rows overlap
        subtotals -= set(bare)
    rest = {location: row for location, row in strata.items() if location not in labelled and location not in subtotals}
    sums = {field: sum(getattr(row, field) for row in rest.values()) for field in COUNT_FIELDS}
    if not distinct_rows and (overlap := find_overlap(list(rest.values()))):
        problem = f"{overlap.description}, so the same subjects seem to be counted more than once"
        raise list(rest)[overlap.row_index].build_error(f"{problem}. {_OVERLAP_HINT}")
    notices = []
    for location, row in strata.items():
        if location in rest:
            continue
        if not rest:
            raise location.build_error(
                f"{quote_text(row.label)} looks like a row of totals, and there are no strata. {_FIX}"
            )
        differing = [field for field, expected in sums.items() if getattr(row, field) != expected]
        if differing and location not in subtotals:
            problem = f"it has {getattr(row, differing[0])} where the strata add up to {sums[differing[0]]}"
            problem += "" if location in bare else ", and it is no sum of the rows next to it"
            raise location.build_error(
                f"{quote_text(row.label)} looks like a row of totals, but {problem}. {_FIX}", differing[0]
            )
        if not differing and location in hinted and " / " not in row.label:
            raise location.build_error(
                f"{quote_text(row.label)} equals the sum of the other rows. {_FIX} {DISTINCT_ROWS_HINT}."
            )
        code, summed = ("subtotal-row", "some of the strata") if differing else ("total-row", "the strata")
        message = f"{location}: {quote_text(row.label)} is the sum of {summed}, and was not counted as one."
        notices.append(Notice(code, message))
    if not distinct_rows:
        _reject_total_labels(rest)
    return rest, notices


def find_labelled_totals(rows: Mapping[SourceLocation, tuple[str, int]]) -> set[SourceLocation]:
    """Return the `rows`, given as label and size, that are labelled as totals. "Pooled sites" must also be large."""
    totals = {location for location, (label, _) in rows.items() if _is_labelled_total(label, alone=len(rows) == 1)}
    sizes = [subjects for location, (_, subjects) in rows.items() if location not in totals]
    largest, everyone = max(sizes, default=0), sum(sizes)

    def is_stratum(label: str, subjects: int) -> bool:
        words = _split_words(label)
        if re.fullmatch(_TOTAL, " ".join(words)) or "total" in words:
            return False
        return subjects < largest or (
            not _SUM_WORDS.intersection(words) and abs(subjects - everyone) > everyone / 10 > 0
        )

    return {location for location in totals if not is_stratum(*rows[location])}


def _split_words(label: str) -> list[str]:
    return re.findall(r"[^\W_]+", re.sub(r"(?<=.)\([^()]*[0-9][^()]*\)$", "", label).casefold())


def _is_labelled_total(label: str, *, alone: bool) -> bool:
    words = " ".join(_split_words(re.sub(r"(?<=.)\([^()]*\)$", "", label)))
    # "Overall" is a fair name for the only stratum, and ALL is a leukaemia.
    return bool(re.fullmatch(_TOTAL, words) or (not alone and label != "ALL" and re.fullmatch(_EVERYONE, words)))


def _is_everyone(label: str) -> bool:
    return bool(re.fullmatch(f"(grand )?({_EVERYONE})", " ".join(_split_words(label))))


def _suggests_sum(label: str) -> bool:
    words = _split_words(re.sub(r"\bALL\b", "", label))
    return bool(words) and not {"other", "others"}.intersection(words) and bool(_SUM_WORDS & {words[0], words[-1]})


def _pack_counts(row: Stratum) -> int:
    """Return the counts of `row` as one integer, so that adding integers adds rows."""
    return sum(getattr(row, field) << 80 * k for k, field in enumerate(COUNT_FIELDS))


def _find_subtotals(strata: Mapping[SourceLocation, Stratum], candidates: set[SourceLocation]) -> set[SourceLocation]:
    """Return the `candidates` that equal the sum of adjacent rows, or of the rows that share their words."""
    if not candidates:
        return set()
    others = [row for location, row in strata.items() if location not in candidates]
    counts = list(map(_pack_counts, others))
    running = [0, *accumulate(counts)]
    ends = {total: k for k, total in enumerate(running)}
    with_word: defaultdict[str, set[int]] = defaultdict(set)
    for k, row in enumerate(others):
        for word in _split_words(row.label):
            with_word[word].add(k)
    subtotals, above = set(), 0
    for location, row in strata.items():
        if location not in candidates:
            above += 1
            continue
        packed = _pack_counts(row)
        # Two equal rows are too weak a sign, unless the label is plain.
        fewest = 1 if _is_labelled_total(row.label, alone=False) else 2
        runs = (abs(ends.get(running[above] + sign * packed, above) - above) for sign in (-1, 1))
        named = [with_word[word] for word in _split_words(row.label) if word in with_word and word not in _SUM_WORDS]
        alike = set.intersection(*sorted(named, key=len)) if named else set()
        if packed and (max(runs) >= fewest or (len(alike) >= fewest and sum(counts[k] for k in alike) == packed)):
            subtotals.add(location)
    return subtotals


def _reject_total_labels(strata: Mapping[SourceLocation, Stratum]) -> None:
    """Refuse a remaining row whose label suggests a total, unless its size shows that it is a stratum."""
    subjects, packed_sum = sum(row.subjects for row in strata.values()), sum(map(_pack_counts, strata.values()))
    words = {location: set(_split_words(row.label)) for location, row in strata.items()}
    with_total_word = [location for location in strata if words[location] & {"total", "totals", "overall"}]
    for location, row in strata.items() if len(strata) > 1 else ():
        if len(strata) > 2 and 2 * _pack_counts(row) == packed_sum and words[location] & (_SUM_WORDS | _POOL_WORDS):
            problem = "equals the sum of the other rows"
        elif (words[location] & _SUM_WORDS and _is_labelled_total(row.label, alone=False)) or (
            with_total_word == [location] and row.subjects >= 0.75 * (subjects - row.subjects)
        ):
            problem = "looks like a row of totals"
        else:
            continue
        raise location.build_error(f"{quote_text(row.label)} {problem}. {_FIX} {DISTINCT_ROWS_HINT}.")
