"""Eight schools (Rubin 1981) with Zig-Zag, and its ESS per gradient beside that of NUTS."""

import pandas as pd
import pymc as pm

import pymc_zigzag as zz

effect = [28, 8, -3, 7, -1, 1, 18, 12]
error = [15, 10, 16, 11, 9, 11, 10, 18]

if __name__ == "__main__":
    with pm.Model(coords={"school": list("ABCDEFGH")}):
        mu = pm.Normal("mu", 0, 5)
        tau = pm.HalfCauchy("tau", 5)
        theta = mu + tau * pm.Normal("offset", dims="school")
        pm.Normal("effect", theta, error, observed=effect, dims="school")

        zigzag = pm.sample(step=zz.ZigZag(), chains=4, random_seed=1)
        nuts = pm.sample(nuts_sampler="pymc", chains=4, random_seed=1)

    print(zz.summary(zigzag, ["mu", "tau"]).to_string())
    print("\nBulk ESS per gradient")
    table = {
        name: {variable: float(v.min()) for variable, v in zz.ess_per_gradient(idata).items()}
        for name, idata in {"Zig-Zag": zigzag, "NUTS": nuts}.items()
    }
    print(pd.DataFrame(table).round(3))
