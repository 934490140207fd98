"""Reports a damaged file, or a reader library that fails or is not installed, as an `InputError`."""

import importlib
import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from stratci_sdk.errors import InputError

# The exceptions and messages of a library that lacks a feature, memory or disk space, when the file may be valid.
_LIMITATION_TYPES = (NotImplementedError, MemoryError, RecursionError, OverflowError, UnicodeError, ImportError)
_LIMITATION_MESSAGE = re.compile("support|implemented|encrypt|encoding|memory|no space|time ?zone", re.IGNORECASE)


class DamagedFileError(Exception):
    """A truncated or inconsistent file. `wrap_read_errors` adds its name and format to the message."""


def check_row_count(declared_count: int | None, row_count: int, unit: str = "rows") -> None:
    """Raise `DamagedFileError` unless `row_count` is `declared_count`: a library can stop early without an error."""
    if declared_count not in (None, row_count):
        raise DamagedFileError(f"it declares {declared_count:,} {unit} and holds {row_count:,}")


@contextmanager
def wrap_read_errors(file_name: str, format_name: str) -> Iterator[None]:
    """Convert any exception of a reader library to `InputError`, since the libraries share no exception type."""
    try:
        yield
    except (InputError, KeyboardInterrupt, SystemExit, GeneratorExit):
        raise
    except BaseException as error:  # a panic in a Rust library is no Exception
        cause = "".join(filter(str.isprintable, str(error)[:200])) or type(error).__name__
        subject = f"{file_name}: this {format_name} file"
        if isinstance(error, _LIMITATION_TYPES) or _LIMITATION_MESSAGE.search(cause):
            raise InputError(f"{subject} cannot be read ({cause}); export the data as CSV") from None
        raise InputError(f"{subject} is cut short or damaged ({cause}); copy or export it again") from None


def import_optional_dependency(module: str, extra: str, file_name: str) -> Any:
    """Return `module`, or raise `InputError` with the command that installs it or stratci's `extra`."""
    try:
        return importlib.import_module(module)
    except ImportError:
        package = module.partition(".")[0].replace("_", "-")
        fix = f'run `pip install {package}`, or `pip install ".[{extra}]"` in the clone of stratci'
        raise InputError(f"{file_name}: reading this format needs {package}; {fix}") from None
