"""Which of ten measurements predict the course of diabetes (Efron et al. 2004)?

Prints each one's probability of inclusion, and saves a plot in the folder given (default: here).
"""

import sys
from pathlib import Path

import pandas as pd
import pymc as pm
from sklearn.datasets import load_diabetes

import pymc_zigzag as zz

if __name__ == "__main__":
    data = load_diabetes(scaled=False)
    predictors = (data.data - data.data.mean(axis=0)) / data.data.std(axis=0)
    with pm.Model(coords={"predictor": data.feature_names}):
        included = pm.Bernoulli("included", pm.Beta("share", 1, 1), dims="predictor")
        beta = pm.Normal("beta", 0, 20, dims="predictor")
        mean = pm.Normal("intercept", 150, 100) + predictors @ (included * beta)
        pm.Normal("progression", mean, pm.HalfNormal("sigma", 100), observed=data.target)
        idata = zz.sample(sticky=True, skeleton=True, chains=4, random_seed=1)

    path = zz.Skeleton.from_idata(idata)
    means = path.mean()
    print(pd.DataFrame({name: means[name].to_series() for name in ("included", "beta")}).round(3))
    folder = Path(sys.argv[1] if len(sys.argv) > 1 else ".")
    zz.plot_inclusion(path).figure.savefig(folder / "inclusion.png")
