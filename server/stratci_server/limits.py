"""Parses a client's bytes into a request that is within the server's limits, or raises `InputError`."""

from dataclasses import dataclass
from typing import TypeVar

from google.protobuf.message import DecodeError, Message

from stratci_sdk.errors import InputError
from stratci_sdk.request import MAX_SETTINGS, MAX_STRATA, Request
from stratci_wire import convert
from stratci_wire import inference_pb2 as pb
from stratci_wire.field_counts import TooManyFields, check_field_counts

_Message = TypeVar("_Message", bound=Message)

_SMALL_SIZE = 2**16  # parsing this many bytes is cheap, whatever it holds
# Above the largest valid request, whose strata have 28 values each. A count just over a limit is reported exactly.
_MAX_MESSAGES, _MAX_VALUES = 2 * MAX_STRATA, 32 * MAX_STRATA


@dataclass(frozen=True)
class RequestLimits:
    max_subjects: int
    max_strata: int
    max_effort: float
    max_draws: int
    max_request_bytes: int
    max_replications: int

    @property
    def max_receive_message_length(self) -> int:
        """The size at which gRPC rejects a message. Its status names no field, so this is well above the limit."""
        return max(2 * self.max_request_bytes, 16 * 2**20)

    def parse_message(self, data: bytes, message_type: type[_Message]) -> _Message:
        _check_limit(len(data), self.max_request_bytes, "bytes", "request", "--max-request-bytes")
        descriptor, is_large = message_type.DESCRIPTOR, len(data) > _SMALL_SIZE
        if is_large and descriptor.file is not pb.DESCRIPTOR:  # a reflection response echoes its request
            raise InputError(f"{len(data):,} bytes are over this service's limit of {_SMALL_SIZE:,}", "request")
        try:
            if is_large:
                check_field_counts(data, descriptor, max_messages=_MAX_MESSAGES, max_values=_MAX_VALUES)
            return message_type.FromString(data)
        except TooManyFields as error:
            raise self._make_count_error(error.path.removeprefix("request.")) from None
        except (DecodeError, UnicodeDecodeError):
            raise InputError(f"the bytes are not a {descriptor.full_name}", "request") from None

    def validate_request(self, message: pb.IntervalRequest) -> Request:
        strata = message.trial.strata
        self.check_strata(len(strata), "trial.strata")
        self.check_subjects(sum(stratum.treated_total + stratum.control_total for stratum in strata), "trial.strata")
        request = convert.request_from_message(message)
        self.check_settings(request)
        return request

    def check_strata(self, count: int, field: str) -> None:
        _check_limit(count, self.max_strata, "strata", field, "--max-strata")

    def check_subjects(self, count: int, field: str) -> None:
        _check_limit(count, self.max_subjects, "subjects", field, "--max-subjects")

    def check_replications(self, count: int, *, are_outcomes: bool) -> None:
        unit, field = ("outcomes", "exact") if are_outcomes else ("replications", "replications")
        _check_limit(count, self.max_replications, unit, field, "--max-replications")

    def check_settings(self, request: Request) -> None:
        _check_limit(request.effort, self.max_effort, "units of effort", "effort", "--max-effort")
        _check_limit(_get_draw_count(request), self.max_draws, "draws", "options.draws", "--max-draws")

    def _make_count_error(self, path: str) -> InputError:
        if not path:
            return InputError(f"it has more than {_MAX_VALUES:,} values, which no valid request needs", "request")
        if path in ("strata", "trial.strata"):
            limit = f"the limit of {self.max_strata:,}, which the server's --max-strata sets"
            return InputError(f"more than {_MAX_MESSAGES:,} strata are over {limit}", path)
        if path == "settings":
            return InputError(f"compare from 1 to {MAX_SETTINGS} analyses, not more than {_MAX_MESSAGES:,}", path)
        return InputError(f"it occurs more than {_MAX_MESSAGES:,} times, which no valid request needs", path)


def _get_draw_count(request: Request) -> int:
    try:
        return int(request.options.get("draws", 0))
    except ValueError:
        return 0  # the plugin that declares the option says what is wrong with it


def _check_limit(amount: float, limit: float, unit: str, field: str, flag: str) -> None:
    if amount > limit:
        amount_text, limit_text = (f"{number:,}".removesuffix(".0") for number in (amount, limit))
        problem = f"{amount_text} {unit} are over the limit of {limit_text}, which the server's {flag} sets"
        raise InputError(problem, field)
