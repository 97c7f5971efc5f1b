"""Zig-Zag and NUTS on the diabetes data (Efron et al. 2004) that scikit-learn ships.

Prints the comparison, and saves three plots in the folder given as an argument (default: here).
"""

import sys
from pathlib import Path

import pymc as pm
from sklearn.datasets import load_diabetes

import pymc_zigzag as zz

if __name__ == "__main__":
    data = load_diabetes(scaled=False)
    predictors = (data.data - data.data.mean(axis=0)) / data.data.std(axis=0)
    with pm.Model(coords={"predictor": data.feature_names}):
        beta = pm.Normal("beta", 0, 50, dims="predictor")
        mean = pm.Normal("intercept", 150, 100) + predictors @ beta
        pm.StudentT(
            "progression", nu=7, mu=mean, sigma=pm.HalfNormal("sigma", 100), observed=data.target
        )

        run = {"chains": 4, "cores": 1, "random_seed": 1, "progressbar": False}
        results = {
            "zz.sample": zz.sample(**run),
            "ZigZag step": pm.sample(step=zz.ZigZag(), **run),
            "PyMC NUTS": pm.sample(nuts_sampler="pymc", **run),
        }

    table = zz.compare(results)
    print(table.T.to_string(float_format="{:.4g}".format))

    path = zz.Skeleton.from_idata(results["zz.sample"])
    print(f"\nAlong the path, sigma = {path.mean()['sigma']:.3f} ± {path.mcse()['sigma']:.3f}")

    folder = Path(sys.argv[1] if len(sys.argv) > 1 else ".")
    zz.plot_comparison(table)[0].figure.savefig(folder / "comparison.png")
    zz.plot_path(path, ["beta[bmi]", "beta[s1]", "sigma"])[0].figure.savefig(folder / "path.png")
    plane = zz.plot_plane(path, "beta[bmi]", "beta[s5]", max_switches=250)
    plane.figure.savefig(folder / "plane.png")
