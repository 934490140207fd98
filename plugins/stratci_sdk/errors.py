"""The exceptions that an analysis can raise."""

from collections.abc import Iterable
from difflib import get_close_matches

_MAX_NAME_LENGTH = 200


class StratciError(Exception):
    """Base of every error that stratci raises on purpose."""


class InputError(StratciError, ValueError):
    """The request is invalid, so a retry cannot succeed.

    `field` is the path of the offending field in the request, such as `trial.strata[2].treated_events`.
    It is empty when the error is elsewhere, as in a file; `problem` then includes the location.

    A plugin raises it to reject a request, with a field such as `options.lower_share`.
    """

    def __init__(self, problem: str, field: str = "") -> None:
        super().__init__(problem, field)
        self.problem = problem
        self.field = field

    def __str__(self) -> str:
        return f"{self.field}: {self.problem}" if self.field else self.problem


class PluginError(StratciError):
    """A plugin raised an exception or broke its contract. The message names the plugin."""


def make_unknown_name_error(kind: str, name: object, known: Iterable[str], field: str) -> InputError:
    """Return the error for an unknown `name`, with its closest match in `known` and all the choices."""
    choices = sorted(set(known))
    if isinstance(name, str) and len(name) > _MAX_NAME_LENGTH:  # comparing takes 40 bytes for each character
        name = f"{name[:_MAX_NAME_LENGTH]}..."
    nearest = get_close_matches(str(name).lower(), choices, n=1)
    hint = f" Did you mean {nearest[0]!r}?" if nearest else ""
    listing = f"Choose from: {', '.join(choices)}." if choices else "There are none to choose from."
    return InputError(f"unknown {kind} {name!r}.{hint} {listing}", field)
