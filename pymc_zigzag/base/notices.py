"""Messages that reach the user once per run, whichever worker they come from.

PyMC logs a step's `warning` stat in the main process. Every chain sends its own, so a filter on
that logger lets through the first of each kind.
"""

import logging
import uuid
from typing import NamedTuple

from pymc.stats.convergence import SamplerWarning, WarningType
from pymc.stats.convergence import logger as _pymc_logger

from pymc_zigzag.base.compat import sample_arguments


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


def _first_time(record: logging.LogRecord) -> bool:
    if not isinstance(message := record.msg, _Message):
        return True
    heard = _heard.setdefault(message.sender, set())
    fresh = [notice for notice in message.notices if notice.kind not in heard]
    heard.update(notice.kind for notice in fresh)
    record.msg = "\n".join(notice.text for notice in fresh)
    return bool(fresh)


def without_nuts(text: str) -> str:
    """PyMC's warning of divergences, with what they mean for ZigZag. Other texts stay."""
    return text.replace(
        "Increase `target_accept` or reparameterize.",
        "For ZigZag these are draws that met a wall or a jump, reached `max_grad` or missed many "
        "switches. Plot them by the stat `diverging`; raise `tune`, or use method='adjusted'.",
    )


def _reworded(record: logging.LogRecord) -> bool:
    if isinstance(record.msg, str) and "`target_accept`" in record.msg:
        step = sample_arguments().get("step")
        names = {getattr(method, "name", "") for method in getattr(step, "methods", [step])}
        if "zigzag" in names and not names & {"nuts", "hmc"}:
            record.msg = without_nuts(record.msg)
    return True


_pymc_logger.addFilter(_first_time)
_pymc_logger.addFilter(_reworded)
