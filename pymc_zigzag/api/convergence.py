"""PyMC's convergence checks, with the variables that fail them named."""

import logging
from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import xarray as xr
from pymc.model import Model
from pymc.stats.convergence import SamplerWarning, WarningType, log_warning, run_convergence_checks

from pymc_zigzag.compat import versions as compat
from pymc_zigzag.compat.pymc_logging import without_nuts
from pymc_zigzag.graph.layout import quoted
from pymc_zigzag.reports.diagnostics import Diagnostics

_log = logging.getLogger("pymc.zigzag")

_MOST_R_HAT, _LEAST_ESS_PER_CHAIN = 1.01, 100  # PyMC's own limits.


def check_convergence(idata: compat.Result, model: Model, known: Mapping[str, Diagnostics]) -> None:
    """PyMC is shown only each variable's worst entries. Some may be `known` for these draws."""
    posterior = compat.require_group(idata, "posterior")
    if not (names := [variable.name for variable in model.free_RVs if variable.name in posterior]):
        _log.warning(
            "`var_names` keeps no free variable, so convergence was not checked. Look at `r_hat` "
            "in pymc_zigzag.summary."
        )
        return
    worst = {name: _worst_entries(posterior[name].values, known.get(name)) for name in names}
    arrays = {name: (("chain", "draw", "entry "), draws) for name, draws in worst.items()}
    stats = compat.require_group(idata, "sample_stats")
    shown = compat.result_from({"posterior": xr.Dataset(arrays), "sample_stats": stats})
    for warning in run_convergence_checks(shown, model):
        log_warning(replace(warning, message=_text(warning, posterior.sizes["chain"])))


def _worst_entries(draws: np.ndarray, known: Diagnostics | None) -> np.ndarray:
    """Return the draws of the entry with the least ESS, and of that with the largest R-hat."""
    draws = draws.reshape(*draws.shape[:2], -1)
    if not draws.shape[2]:
        return np.zeros((*draws.shape[:2], 2))
    bulk, _, r_hat = known or Diagnostics.of(draws, tail=False)
    return draws[..., [np.nan_to_num(bulk, nan=np.inf).argmin(), np.nan_to_num(r_hat).argmax()]]


def _text(warning: SamplerWarning, chains: int) -> str:
    if warning.kind is not WarningType.CONVERGENCE:
        return without_nuts(warning.message)
    figures = warning.extra.data_vars.items()
    if "rhat statistic" in warning.message:
        names = [name for name, r_hat in figures if r_hat.max() > _MOST_R_HAT]
    else:
        names = [name for name, ess in figures if ess.min() < _LEAST_ESS_PER_CHAIN * chains]
    return warning.message.replace("for some parameters", f"for {quoted(names)}")
