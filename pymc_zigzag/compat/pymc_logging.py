"""Two filters on the logger through which PyMC passes a step's warnings on to the user."""

import logging

from pymc.stats.convergence import logger

from pymc_zigzag.base.notices import is_news
from pymc_zigzag.compat.versions import sample_arguments


def without_nuts(text: str) -> str:
    """Reword PyMC's warning of divergences for ZigZag. Other texts stay as they are."""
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


def add_filters() -> None:
    logger.addFilter(is_news)
    logger.addFilter(_reworded)
