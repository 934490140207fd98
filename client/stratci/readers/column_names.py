"""Guesses from a column's name what it holds."""

import re

from stratci.readers.titles import normalize_name

ADAM_SUBJECT = "USUBJID"

_NUMBER = r"(id|identifier|no|nr|num|numb|number|code|key)"
_PERSON = (
    r"(u?subj|subject|sub|pat|patient|pt|participant|part|ppt|person|individual|volunteer|respondent|child|infant|baby"
    r"|nhs|mother|animal|case|record|rec|study|trial|screen|screening|scr|rand|rando|random|randomi[sz]ation|enroll?ment)"
)
_USUAL_SUBJECT = re.compile(r"(subject|patient|participant)|(record|subj|subject|pat|patient|participant|p)?_?id")
_EXPLICIT_SUBJECT = re.compile(rf"(unique|study|trial)?((u?subj|subject|pat|patient|participant|person){_NUMBER}*|mrn)")
_SUBJECT = re.compile(
    rf"(unique|study|trial)?({_PERSON}{_NUMBER}+|{_NUMBER}(of)?{_PERSON}|[psu]?id{_NUMBER}?)"
    r"|u?subj|subject|pat|patient|pt|participant|person|case|record|mrn"
)
#: Words of `_PERSON` that also name other things, as in STUDYID, CASE or PT for a preferred term.
_AMBIGUOUS_PERSON = re.compile(
    rf"(study|trial|case|rec|part|sub|screen|screening|scr|rand|rando|random|randomi[sz]ation|enroll?ment){_NUMBER}*"
    r"|pt|record"
)
_SITE = re.compile(
    r"(study|trial|clinical)?(site|cent(re|er)|clinic|hospital|institution|inst|practice|investigator|inv|country|region"
    r"|zentrum|centro|facility|ward|location|school|village|city|district|cluster"
    rf"|study|trial|protocol)({_NUMBER}|name|nam)?|redcapdataaccessgroup"
)
_VISIT = re.compile(r"a?visit(n|num|no|name|number)?|timepoint")
_RECORD = re.compile(
    r"(a?visit|time(point)?|atpt|week|day|month|param|parameter|endpoint)(n|num|no|name|number|cd)?"
    r"|ady|(anl[0-9]{2}|abl|ontrt)fl|dtype|redcapeventname"
)
_IDENTIFIER = re.compile(rf"(.*_)?{_NUMBER}|id_.*|(row|site|cent(re|er))_?{_NUMBER}|obs|row|rownames|index|unnamed.*|")
_COUNT = re.compile(
    r"(cell_?)?(counts?|cnt|freq|frequency|frequencies|tally)|n|f|num|number|total|subjects|patients|participants|cases"
    r"|(n|no|num|number|count)_?(of_?)?(obs|subj|subjects|pts|patients|participants|cases|people)"
    r"|(subject|patient|participant)_?count|anzahl|häufigkeit|effectif|frecuencia"
)
#: The same subjects are counted again for each value of such a column.
_REPEATED_MEASURE = re.compile(
    r"(.*_)?(end_?points?|outcomes?|param(eter|cd)?|measure|a?visit|time_?point|comparison|analysis(_set)?)"
    r"|time|week|month|day|population|event|adverse_event|ae"
)


def is_usual_subject_name(name: str) -> bool:
    return bool(_USUAL_SUBJECT.fullmatch(normalize_name(name)))


def is_subject_name(name: str) -> bool:
    """Return whether `name` may be that of a subject's identifier, as PATNO and study_id may."""
    return bool(_SUBJECT.fullmatch(_join_words(name, ""))) and not is_count_name(name)


def is_person_name(name: str) -> bool:
    """Return whether `name` can only be that of a subject's identifier, as PATNO is and STUDYID is not."""
    return is_subject_name(name) and not _AMBIGUOUS_PERSON.fullmatch(_join_words(name, ""))


def is_explicit_subject_name(name: str) -> bool:
    """Return whether `name` says that it identifies subjects, as patient_id does. `id` may be a row number."""
    return bool(_EXPLICIT_SUBJECT.fullmatch(_join_words(name, "")))


def is_site_name(name: str) -> bool:
    """Return whether `name` is that of a site, or of something else within which subjects may be numbered anew."""
    return bool(_SITE.fullmatch(_join_words(name, "")))


def is_visit_name(name: str) -> bool:
    return bool(_VISIT.fullmatch(_join_words(name, "")))


def is_record_name(name: str) -> bool:
    """Return whether `name` is that of a column that tells a subject's records apart, as AVISIT and PARAMCD do."""
    return bool(_RECORD.fullmatch(_join_words(name, "")))


def is_companion_name(name: str, column_name: str) -> bool:
    """Return whether `name` is that of the column that numbers the values of `column_name`, as AVISITN does AVISIT."""
    stem, words = _join_words(column_name, ""), _join_words(name, "")
    stem = re.sub(r"(?<=.)(cd|name|label)$", "", stem) if not words.startswith(stem) else stem
    return bool(stem) and words.startswith(stem) and words[len(stem) :] in ("n", "num", "number", "ord", "order")


def is_identifier_name(name: str) -> bool:
    """Return whether `name` is that of an identifier, of a subject or of anything else."""
    return is_subject_name(name) or (bool(_IDENTIFIER.fullmatch(_join_words(name, "_"))) and not is_count_name(name))


def is_count_name(name: str) -> bool:
    return bool(_COUNT.fullmatch(_join_words(name, "_")))


def is_repeated_measure_name(name: str) -> bool:
    """Return whether a column with this name, such as `endpoint` or `visit`, repeats subjects for each value."""
    return bool(_REPEATED_MEASURE.fullmatch(normalize_name(name)))


def _join_words(name: str, separator: str) -> str:
    return separator.join(re.findall(r"[^\W_]+", name.casefold().replace("#", " no ")))
