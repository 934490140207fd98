"""Records the files that this process has read, so that no result is written over one."""

import os
import stat
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

_PREFIX_BYTES = 64


@dataclass(frozen=True)
class FileIdentity:
    """Identifies a regular file, whatever path or link names it. `prefix` is None if only a stream was available."""

    status: os.stat_result
    prefix: bytes | None

    def is_same_file(self, other: "FileIdentity") -> bool:
        """Return whether `other` is this file, unchanged or edited.

        An inode number is reused after deletion, and a file can be rewritten in place. A modified file therefore counts
        as the same only if its first bytes are unchanged.
        """
        if not os.path.samestat(self.status, other.status):
            return False
        if self.prefix is not None and other.prefix is not None:
            return self.prefix == other.prefix
        return (self.status.st_size, self.status.st_mtime_ns) == (other.status.st_size, other.status.st_mtime_ns)


_recorded_files: dict[tuple[int, int], FileIdentity] = {}


def identify_file(source: Any) -> FileIdentity | None:
    """Return the identity of the path or open stream `source`, or None if it is not an accessible regular file."""
    is_path = isinstance(source, str | os.PathLike)
    with suppress(OSError, ValueError, AttributeError):  # also a closed stream, or an object with no descriptor
        status = Path(source).stat() if is_path else os.fstat(source.fileno())
        if not stat.S_ISREG(status.st_mode):
            return None
        if not is_path:
            return FileIdentity(status, None)
        with Path(source).open("rb") as stream:
            return FileIdentity(status, stream.read(_PREFIX_BYTES))
    return None


def record_input_file(source: Any) -> None:
    """Protect the file behind the path or open stream `source` for the lifetime of this process."""
    if identity := identify_file(source):
        _recorded_files[identity.status.st_dev, identity.status.st_ino] = identity


def is_input_file(target: Any, other_inputs: Iterable[FileIdentity] = ()) -> bool:
    """Return whether the path or open stream `target` is a recorded file or one of `other_inputs`."""
    if (identity := identify_file(target)) is None:
        return False
    recorded = _recorded_files.get((identity.status.st_dev, identity.status.st_ino))
    return any(each.is_same_file(identity) for each in (recorded, *other_inputs) if each)
