"""The log: one JSON object a line on standard error, with nothing in it that came from a trial."""

import json
import logging
import threading
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import UTC, datetime
from pathlib import Path

_logger = logging.getLogger("stratci_server")


def log_event(event: str, level: int = logging.INFO, error: BaseException | None = None, **fields: object) -> None:
    _logger.log(level, event, exc_info=error, extra={"fields": fields})


@contextmanager
def log_as_json() -> Iterator[None]:
    """Format all logging as JSON, including warnings and threads' exceptions, which Python would print verbatim."""
    handler = logging.StreamHandler()
    handler.setFormatter(JsonFormatter())
    _logger.setLevel(logging.INFO)
    logging.root.addHandler(handler)
    logging.captureWarnings(True)
    previous_hook = threading.excepthook
    threading.excepthook = lambda arguments: log_event("fault", logging.ERROR, arguments.exc_value)
    try:
        yield
    finally:
        threading.excepthook = previous_hook
        logging.captureWarnings(False)
        logging.root.removeHandler(handler)


class JsonFormatter(logging.Formatter):
    """Keeps only the source location of an exception or a library's message, whose text may quote a request."""

    def format(self, record: logging.LogRecord) -> str:
        line: dict[str, object] = {
            "time": datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds"),
            "level": record.levelname.lower(),
        }
        if record.name == _logger.name:
            line |= {"event": record.msg, **getattr(record, "fields", {})}
        elif record.name.startswith(f"{_logger.name}.pool."):
            line |= {"event": "worker", "message": record.getMessage()}
        else:
            line |= {"event": "library", "where": [f"{record.name}:{record.lineno}"]}
        if record.exc_info and (error := record.exc_info[1]):
            frames = traceback.extract_tb(error.__traceback__)
            line |= {"error": type(error).__name__, "where": [f"{Path(f.filename).name}:{f.lineno}" for f in frames]}
        return json.dumps(line)
