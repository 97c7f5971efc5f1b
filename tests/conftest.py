import logging
import os
import re

os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")

import pymc as pm
import pytest
from support import fill_caches, one_variable


@pytest.fixture(scope="session", autouse=True)
def _kernel():
    with one_variable(pm.Normal):
        fill_caches()


@pytest.fixture
def said(caplog):
    """A function that returns what ZigZag has logged so far, but for lines on speed alone."""
    caplog.set_level(logging.INFO, logger="pymc")
    return lambda: [
        line
        for m in caplog.messages
        for line in m.splitlines()
        if re.match(r"ZigZag(?!: \[)", line) and not re.search("transport of|too short to", line)
    ]
