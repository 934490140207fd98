"""Determines which rows of a file belong to one subject."""

import re
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import count

import numpy as np

from stratci.readers.codes import Indices, Mask, combine_codes, count_distinct, count_values_per_group
from stratci.readers.column_names import (
    ADAM_SUBJECT,
    is_explicit_subject_name,
    is_person_name,
    is_record_name,
    is_site_name,
    is_subject_name,
)
from stratci.readers.columns import Column, Identifiers, Records, factorize_combinations
from stratci.readers.selection import Selection
from stratci.readers.values import canonicalize_value, factorize_values, fold_text
from stratci_sdk.errors import InputError, StratciError

_WHOLE_WITH_DECIMALS = re.compile(r"[.,]0+\0")
_DECIMAL_FRACTION = re.compile(r"[0-9]+[.,][0-9]?[1-9]")
_BLANK_IDS = frozenset({"", "NA", "."})
_BODY_SITE = re.compile(r"[lr]|o[ds]|(left|right|upper|lower)\b.*|(fore)?arm|leg|thigh|hand|foot|face|trunk|abdomen")
#: With fewer repeated rows, the values of any column can each stay in one arm by chance.
_MIN_REPEATS_AS_EVIDENCE = 8


@dataclass(frozen=True)
class Subjects:
    """The subject of each row, as an index from 0. A row with a blank identifier is a separate subject."""

    column_name: str
    ids: Sequence[str]
    indices: Indices
    is_blank: Mask
    #: The column is `--subject` or USUBJID.
    is_declared: bool
    #: False if the column was found by its values alone, or another column may be the identifier.
    is_certain: bool = True

    @cached_property
    def subject_count(self) -> int:
        return count_distinct(self.indices)

    @property
    def has_repeats(self) -> bool:
        return self.subject_count < len(self.indices)


class SubjectError(InputError):
    """An error that quotes a subject's identifier. `redacted` is the same error without it, for saved output."""

    redacted: InputError


def build_subject_error(records: Records, subject_id: str, problem: str) -> SubjectError:
    """Return an error whose message is the subject, followed by `problem`."""
    error = SubjectError(records.build_error(f"subject {subject_id[:60]!r} {problem}").problem)
    error.redacted = records.build_error(f"a subject {problem}")
    error.redacted.__cause__ = error
    return error


def redact_error(error: InputError) -> InputError:
    """Return `error` without any subject's identifier."""
    return error.redacted if isinstance(error, SubjectError) else error


def reveal_error(error: StratciError) -> StratciError:
    """Return the error that `error` is a redaction of, or else `error`. Use it only for standard error."""
    return error.__cause__ if isinstance(error.__cause__, SubjectError) else error


def identify_subjects(records: Records, selection: Selection, by: Sequence[str]) -> Subjects | None:
    """Return the subjects by `--subject`, else USUBJID, else a column's name, else its values. None if all fail."""
    if selection.count_column is not None:
        return None
    arms = factorize_values(records.columns[selection.arm])
    if records.subjects and records.subjects.is_declared:
        subjects = index_subjects(records.subjects)
        is_global = subjects.column_name.upper() == ADAM_SUBJECT
        return subjects if is_global else _scope_by_site(records, selection, subjects, arms)
    if not (candidates := _find_named_candidates(records, selection, arms)):
        return _infer_from_values(records, [*by, *selection.filter_columns], arms)
    # A column such as `patient_id` outranks one such as `id` or `case_no`, which may number rows or matched sets.
    explicit = [other for other in candidates if is_explicit_subject_name(other.column_name)]
    if explicit and not any(other.has_repeats or other.is_blank.any() for other in explicit):
        return explicit[0]
    coarsest = min(candidates, key=lambda subjects: subjects.subject_count)
    rivals = [other for other in candidates if other is not coarsest and not _are_equivalent(coarsest, other)]
    are_rivals_row_numbers = (
        not any(rival.has_repeats for rival in rivals)
        and is_person_name(coarsest.column_name)
        and len(arms) - coarsest.subject_count >= _MIN_REPEATS_AS_EVIDENCE
        and _has_one_arm_each(coarsest.indices, arms)
    )
    return replace(coarsest, is_certain=not rivals or are_rivals_row_numbers)


def check_leading_zeros(records: Records, subjects: Subjects) -> None:
    """Refuse identifiers such as 007 beside 7, which may be one subject's records from two sources."""
    unpadded = {text.lstrip("0"): text for text in subjects.ids if text.startswith("0") and text.strip("0")}
    if both := unpadded.keys() & subjects.ids:
        problem = (
            f"of column {subjects.column_name!r} also occurs without its leading zeros; write each subject one way"
        )
        raise build_subject_error(records, unpadded[min(both)], problem)


def index_subjects(identifiers: Identifiers) -> Subjects:
    ids = identifiers.cells
    is_blank = np.fromiter(map(_BLANK_IDS.__contains__, ids), bool, len(ids))
    indices = factorize_subject_ids(ids)
    if is_blank.any():
        indices = np.unique(np.where(is_blank, -1 - np.arange(len(ids)), indices), return_inverse=True)[1]
    return Subjects(identifiers.name, ids, indices, is_blank, identifiers.is_declared)


def factorize_subject_ids(ids: Sequence[str]) -> Indices:
    """Return an index from 0 for each identifier. Letter case and stray spaces do not matter, and 7.0 is 7."""
    hashes = np.sort(np.fromiter(map(hash, _normalize_ids(ids)), np.int64))
    if (hashes[1:] != hashes[:-1]).all():  # the usual case, which needs no dictionary of a million identifiers
        return np.arange(len(ids))
    index_by_id: defaultdict[str, int] = defaultdict(count().__next__)
    return np.fromiter(map(index_by_id.__getitem__, _normalize_ids(ids)), np.intp)


def _normalize_ids(ids: Sequence[str]) -> Iterable[str]:
    """Return comparable forms of `ids`, by the cheapest function that suits them."""
    text = "\0".join(ids) + "\0"
    if _WHOLE_WITH_DECIMALS.search(text):
        return map(canonicalize_value, ids)
    is_normalized = text.isascii() and not any(space in text for space in ("  ", "\t", "\n", "\r"))
    return map(str.casefold if is_normalized else fold_text, ids)


def _index_column(column: Column) -> Subjects:
    cells = list(map(column.values.__getitem__, column.indices.tolist()))
    return index_subjects(Identifiers(column.name, cells, is_declared=False))


def _find_named_candidates(records: Records, selection: Selection, arms: Indices) -> list[Subjects]:
    """Return the subjects according to each column whose name and values both suit an identifier."""
    # A filter can exclude a subject by identifier, and the stratum of paired data is the subject.
    used = (records.columns[name] for name in (*selection.stratum, *selection.filter_columns))
    named = [
        _index_column(column) for column in dict.fromkeys([*used, *records.unused]) if is_subject_name(column.name)
    ]
    if records.subjects:
        named.insert(0, index_subjects(records.subjects))
    scoped = ((_scope_by_site(records, selection, subjects, arms), subjects) for subjects in named)
    return [subjects for subjects, unscoped in scoped if _is_plausible(subjects, unscoped, arms)]


def _scope_by_site(records: Records, selection: Selection, subjects: Subjects, arms: Indices) -> Subjects:
    """Return `subjects`, split by each site or stratum column within which the identifiers are numbered anew."""
    if not subjects.has_repeats:
        return subjects
    sites = [column for column in records.all_columns if is_site_name(column.name)]
    visits = [factorize_values(column) for column in records.all_columns if is_record_name(column.name)]
    if sites and visits and count_distinct(combine_codes(subjects.indices, *visits)) == len(arms):
        sites = []  # no identifier has a visit twice, so subjects move between sites
    scopes = []
    for column in dict.fromkeys([*sites, *(records.columns[name] for name in selection.stratum)]):
        codes = factorize_values(column)
        if not codes.all() or all(_BODY_SITE.fullmatch(fold_text(value)) for value in column.values):
            continue
        scoped = combine_codes(subjects.indices, codes)
        if not (reused_count := count_distinct(scoped) - subjects.subject_count):
            continue
        site_sizes = np.bincount(codes[np.unique(scoped, return_index=True)[1]])
        # A few shared identifiers are more likely to be duplicates or transfers between sites.
        min_reused_count = max(1 + subjects.is_declared, (site_sizes.sum() - site_sizes.max()) / 2)
        separates_arms = _has_one_arm_each(scoped, arms) and not _has_one_arm_each(subjects.indices, arms)
        if separates_arms or (column in sites and reused_count >= min_reused_count):
            scopes.append(codes)
    return replace(subjects, indices=combine_codes(subjects.indices, *scopes))


def _is_plausible(subjects: Subjects, unscoped: Subjects, arms: Indices) -> bool:
    """Return whether the values can identify subjects, as a study's name, a category or a measurement cannot."""
    has_id = ~subjects.is_blank
    row_count, subject_count = int(has_id.sum()), count_distinct(subjects.indices[has_id])
    id_count = count_distinct(unscoped.indices[has_id])
    if id_count < 2 or not unscoped.has_repeats:
        return id_count >= 2
    ids = set(subjects.ids)
    if id_count**2 < row_count and not any(map(str.isdigit, "".join(ids))):
        return False
    if is_person_name(subjects.column_name):
        return id_count > 3 or row_count <= subject_count * max(subject_count, 3)
    if row_count > (subject_count**2 if id_count > 3 else 3 * id_count):
        return False
    if 2 * sum(bool(_DECIMAL_FRACTION.fullmatch(value)) for value in ids) > len(ids):
        return False
    multi_arm_count = count_distinct(subjects.indices[count_values_per_group(subjects.indices, arms, arms > 0) > 1])
    if subjects.subject_count > unscoped.subject_count:  # within small sites, any category has few repeats
        return multi_arm_count in (0, subject_count)
    return 2 * multi_arm_count < subject_count or (id_count > 3 and row_count <= 3 * subject_count)


def _are_equivalent(first: Subjects, second: Subjects) -> bool:
    """Return whether both group the rows alike, wherever both have an identifier."""
    rows = ~(first.is_blank | second.is_blank)
    groupings = first.indices[rows], second.indices[rows]
    return count_distinct(groupings[0]) == count_distinct(groupings[1]) == count_distinct(combine_codes(*groupings))


def _has_one_arm_each(indices: Indices, arms: Indices) -> bool:
    return bool((count_values_per_group(indices, arms, arms > 0) <= 1).all())


def _infer_from_values(records: Records, selector_names: Sequence[str], arms: Indices) -> Subjects | None:
    """Return the subjects of an unused column whose values each stay in one arm over several visits, if any."""
    all_rows, selectors = np.ones(len(arms), bool), [records.columns[name] for name in selector_names]
    for column in records.unused:
        if not _MIN_REPEATS_AS_EVIDENCE <= len(column.values) <= len(arms) - _MIN_REPEATS_AS_EVIDENCE:
            continue
        sizes = np.bincount(column.indices)
        if 2 * np.count_nonzero(sizes > 1) < len(sizes) or not _has_one_arm_each(column.indices.astype(np.intp), arms):
            continue
        max_visit_count = min(int(sizes.max()) + 1, len(sizes) - 1)
        visits = ([other] for other in records.unused if len(other.values) <= max_visit_count)
        keys = (factorize_combinations([column, *selectors, *visit], all_rows) for visit in ([], *visits))
        if any(count_distinct(key) == len(arms) for key in keys):
            return replace(_index_column(column), is_certain=False)
    return None
