"""Messages that reach the user once per run, whichever worker they come from.

PyMC logs a step's `warning` stat in the main process. Every chain sends its own, so a filter on
that logger lets through the first of each kind. Pickled results hold these classes, so they must
keep their names and their place.
"""

import logging
import uuid
from typing import NamedTuple

from pymc.stats.convergence import SamplerWarning, WarningType


class Notice(NamedTuple):
    kind: str
    text: str
    level: str = "warn"


class _Message(str):
    """Text that remembers who sent it, and the notices it is made of."""

    sender: str
    notices: list[Notice]


class Sender:
    """The notices of one step, or of one call to `sample`."""

    def __init__(self) -> None:
        self.name = uuid.uuid4().hex

    def begin_run(self) -> None:
        _heard.pop(self.name, None)

    def warning(self, notices: list[Notice]) -> SamplerWarning:
        message = _Message("\n".join(notice.text for notice in notices))
        message.sender, message.notices = self.name, notices
        level = "warn" if any(notice.level == "warn" for notice in notices) else "info"
        return SamplerWarning(WarningType.BAD_PARAMS, message, level)


_heard: dict[str, set[str]] = {}


def is_news(record: logging.LogRecord) -> bool:
    """Cut a message down to the notices that its sender has not given before."""
    if not isinstance(message := record.msg, _Message):
        return True
    heard = _heard.setdefault(message.sender, set())
    fresh = [notice for notice in message.notices if notice.kind not in heard]
    heard.update(notice.kind for notice in fresh)
    record.msg = "\n".join(notice.text for notice in fresh)
    return bool(fresh)
