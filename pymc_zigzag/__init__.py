"""The Zig-Zag sampler for PyMC, with no bound to derive and nothing to tune."""

import sys as _sys

from pymc_zigzag import direct, theory
from pymc_zigzag.api.resume import resume
from pymc_zigzag.api.sample import sample
from pymc_zigzag.api.step import ZigZag
from pymc_zigzag.base import notices as _notices
from pymc_zigzag.compat.default import as_default
from pymc_zigzag.compat.joining import teach_arviz as _teach_arviz
from pymc_zigzag.compat.pymc_logging import add_filters as _add_filters
from pymc_zigzag.options.bounds import GradientBound, HessianBound
from pymc_zigzag.reports.comparison import compare
from pymc_zigzag.reports.efficiency import add_efficiency, ess_per_gradient, summary
from pymc_zigzag.reports.plots import plot_comparison, plot_inclusion, plot_path, plot_plane
from pymc_zigzag.skeleton.skeleton import Skeleton

__version__ = "0.4.0"

_add_filters()
_teach_arviz()
# Results of release 0.1 that were pickled with their `warning` stat look for this module.
_sys.modules[f"{__name__}.notices"] = _notices

__all__ = [
    "GradientBound",
    "HessianBound",
    "Skeleton",
    "ZigZag",
    "add_efficiency",
    "as_default",
    "compare",
    "direct",
    "ess_per_gradient",
    "plot_comparison",
    "plot_inclusion",
    "plot_path",
    "plot_plane",
    "resume",
    "sample",
    "summary",
    "theory",
]
