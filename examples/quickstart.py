"""The centred eight schools (Rubin 1981), where NUTS diverges, with Zig-Zag and with NUTS."""

import numpy as np
import pandas as pd
import pymc as pm

import pymc_zigzag as zz

effect = [28, 8, -3, 7, -1, 1, 18, 12]
error = [15, 10, 16, 11, 9, 11, 10, 18]

if __name__ == "__main__":
    with pm.Model(coords={"school": list("ABCDEFGH")}):
        mu = pm.Normal("mu", 0, 5)
        tau = pm.HalfCauchy("tau", 5)
        theta = pm.Normal("theta", mu, tau, dims="school")
        pm.Normal("effect", theta, error, observed=effect, dims="school")

        results = {
            "Zig-Zag": pm.sample(step=zz.ZigZag(), chains=4, random_seed=1),
            "NUTS": pm.sample(nuts_sampler="pymc", chains=4, random_seed=1),
        }

    table = {
        name: {
            "Effective samples, of 4,000 draws": f"{row.ess_mean:,.0f}",
            "  per 1,000 gradients": f"{1000 * row.ess_mean_per_gradient:,.1f}",
            "  per second": f"{row.ess_mean_per_second:,.0f}",
            "Divergences": int(np.sum(results[name].sample_stats.get("diverging", 0))),
            "R-hat (good below 1.01)": f"{row.r_hat:.3f}",
            "P(tau < 1), truly 0.20": f"{float((results[name].posterior['tau'] < 1).mean()):.2f}",
        }
        for name, row in zz.compare(results).iterrows()
    }
    print(f"\n{pd.DataFrame(table)}")
