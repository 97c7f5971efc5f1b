"""PyMC's convergence checks, with the variables that fail them named."""

import logging
from dataclasses import replace

from pymc.model import Model
from pymc.stats.convergence import SamplerWarning, WarningType, log_warning, run_convergence_checks

from pymc_zigzag.compat import versions as compat
from pymc_zigzag.compat.pymc_logging import without_nuts
from pymc_zigzag.graph.layout import quoted

_log = logging.getLogger("pymc.zigzag")

_MOST_R_HAT, _LEAST_ESS_PER_CHAIN = 1.01, 100  # PyMC's own limits.


def check_convergence(idata: compat.Result, model: Model) -> None:
    posterior = compat.require_group(idata, "posterior")
    if not any(variable.name in posterior for variable in model.free_RVs):
        _log.warning(
            "`var_names` keeps no free variable, so convergence was not checked. Look at `r_hat` "
            "in pymc_zigzag.summary."
        )
        return
    for warning in run_convergence_checks(idata, model):
        log_warning(replace(warning, message=_text(warning, posterior.sizes["chain"])))


def _text(warning: SamplerWarning, chains: int) -> str:
    if warning.kind is not WarningType.CONVERGENCE:
        return without_nuts(warning.message)
    figures = warning.extra.data_vars.items()
    if "rhat statistic" in warning.message:
        names = [name for name, r_hat in figures if r_hat.max() > _MOST_R_HAT]
    else:
        names = [name for name, ess in figures if ess.min() < _LEAST_ESS_PER_CHAIN * chains]
    return warning.message.replace("for some parameters", f"for {quoted(names)}")
