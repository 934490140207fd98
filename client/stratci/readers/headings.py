"""What the words in the header of a counts file mean. A word that is not known is never taken for a quantity."""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from difflib import get_close_matches
from functools import lru_cache

ARMS = ("treated", "control")
BOTH = "both"
#: The quantities. A small n counts events beside a total, and is the total beside events.
EVENTS, NON_EVENTS, TOTAL, MISSING, SMALL_N = "events", "nonevents", "total", "missing", "n"
#: The size of the whole arm, as in "Treated (N=51)".
ARM_SIZE = re.compile(r"[(\[]?\b[nN] *= *[0-9][0-9, ]*[)\]]?")

_EVENT = (
    "events?|responders?|responses?|responded|responding|success(?:es)?|cases?|deaths?|died|dead|cure[sd]?"
    "|relapses|remissions|recurrences|infections"
)
_PHRASES = {
    r"\bno\.? of\b|\bno\.(?= |$)|#": " number ",
    rf"\b(?:non|not|no|without(?: an?| the)?)\W*(?:{_EVENT})\b|\bevent\W*free\b": " nonevents ",
    r"\b(?:non|not|no|un)\W*treat(?:ed|ment)\b|\bactive\W+(?:control|comparator)\b": " control ",
    r"\b(?:usual|standard(?: of)?)\W+(?:care|treatment|therapy)\b|\btreatment as usual\b": " control ",
    r"\bcontrol treatment\b": " control ",
    r"\bwith (?:the )?outcome\b|(?<=\w )r$": " events ",
    r"%": " percent ",
}
_ARM_WORDS = {
    "treated": "treated|treatment|treat|trt|tx|active|intervention|experimental|exp|drug|test|verum|vaccine",
    "control": "controls?|ctrl|ctl|placebo|pbo|comparator|comparison|sham|soc|reference",
    BOTH: "all|overall|both|combined",
}
_QUANTITY_WORDS = {
    EVENTS: f"{_EVENT}|yes",
    NON_EVENTS: "nonevents|failures?|failed|alive|survivors|survived|no",
    TOTAL: "totals?|tot|size|denominator",
    MISSING: "missing",
}
#: These words are non-events only beside their opposites. Elsewhere they could be the events.
_OPPOSITES = {"fail": "succe|respon|cure", "alive|surviv": "dea|died", r"no\b": "yes"}
_SUBJECT_WORDS = re.compile("subjects|patients|participants|randomi[sz]ed")
_NUMBER = re.compile("n|number|num|counts?")
_FILLER = re.compile("arm|group|of|in|with|the|an|on|sample")
_DERIVED = re.compile(
    r".*\b(percent(age)?s?|pct|perc|rates?|prop(ortions?)?|risks?|diff(erence)?|ratio|ci)\b.*|p( ?val(ue)?)?|rr|rd|or"
)
_ARM_COLUMN = re.compile(
    r"((study|trial|randomi[sz]ed|assigned|planned) )?"
    r"((treatment|trt|intervention)( (arm|group))?|arm|group|treated|treat|tx|drug|allocation|assignment|trt01p|trtp)"
)


@dataclass(frozen=True)
class ColumnHeading:
    """`name` is what is left without the quantity, such as "placebo" or "aspirin". `arm` is blank if unknown."""

    text: str
    name: str
    arm: str
    quantity: str
    is_percent: bool
    #: Whether it is computed from counts, as a percentage or a risk ratio is.
    is_derived: bool

    @property
    def names_arms(self) -> bool:
        """Whether a column with this heading could say which arm a row is about."""
        return bool(_ARM_COLUMN.fullmatch(self.text))

    @property
    def is_known(self) -> bool:
        return bool(self.arm or self.is_derived or (self.quantity and not self.name))


@lru_cache(maxsize=1024)
def parse_heading(cell: str) -> ColumnHeading:
    text = unicodedata.normalize("NFKC", cell[:200]).replace("_", " ")
    text = re.sub(r"<br */?>", " ", ARM_SIZE.sub(" ", text))
    text = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", text)
    has_capital_n = bool(re.search(r"\bN\b", text))
    text = " ".join(text.casefold().split())
    for phrase, word in _PHRASES.items():
        text = re.sub(phrase, word, text)
    words = re.findall(r"[^\W_]+", text)
    text = " ".join(words)
    quantities, rest = set(), []
    for word in words:
        if quantity := _find_key(word, _QUANTITY_WORDS):
            quantities.add(quantity)
        elif not any(pattern.fullmatch(word) for pattern in (_SUBJECT_WORDS, _NUMBER, _FILLER)) and word != "percent":
            rest.append(word)
    if quantities == {EVENTS, TOTAL} or (
        not quantities and words.count("n") == 2
    ):  # "total events", "events/total" or "n/N"
        quantities = {EVENTS}
    elif not quantities and "percent" not in words and (has_capital_n or any(map(_SUBJECT_WORDS.fullmatch, words))):
        quantities = {TOTAL}
    elif not quantities and any(map(_NUMBER.fullmatch, words)):
        quantities = {SMALL_N}
    if len(quantities) > 1:
        quantities, rest = set(), words
    arms = {_find_key(word, _ARM_WORDS) for word in rest}
    arm = arms.pop() if len(arms) == 1 else ""
    return ColumnHeading(
        text, " ".join(rest), arm, min(quantities, default=""), "percent" in words, bool(_DERIVED.fullmatch(text))
    )


def _find_key(word: str, patterns: dict[str, str]) -> str:
    return next((key for key, pattern in patterns.items() if re.fullmatch(pattern, word)), "")


def are_opposites(events: ColumnHeading, non_events: ColumnHeading) -> bool:
    return "nonevents" in non_events.text.split() or any(
        re.search(rf"\b(?:{word})", non_events.text) and re.search(rf"\b(?:{other})", events.text)
        for word, other in _OPPOSITES.items()
    )


def assign_arms(names: Sequence[str]) -> dict[str, str] | None:
    """Return the arm of each of two `names`, or None. Whatever is compared with a control is the treatment."""
    if set(names) in ({"t", "c"}, {"e", "c"}):  # R's package meta has event.e and event.c
        return {name: "control" if name == "c" else "treated" for name in names}
    arms = {name: parse_heading(name).arm for name in names}
    if sorted(arms.values()) not in (["control", "treated"], ["", "control"]):
        return None
    return {name: arm or "treated" for name, arm in arms.items()}


def correct_spelling(cell: str) -> str | None:
    """Return the usual column name that `cell` is a misspelling of, word for word, or None."""
    vocabulary = (*ARMS, "untreated", EVENTS, NON_EVENTS, TOTAL, MISSING)
    words = []
    for word in parse_heading(cell).text.split():
        alike = [
            candidate for candidate in vocabulary if candidate[0] == word[0] and abs(len(candidate) - len(word)) <= 1
        ]
        words += get_close_matches(word, alike, 1, 0.8) or [word]
    if len(words) == 2 and words[0] in ARMS and words[1] in _QUANTITY_WORDS:
        return "_".join(words)
    return None
