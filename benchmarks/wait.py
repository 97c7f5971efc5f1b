"""The whole wait for 400 effective samples, from `zz.sample(ess=400)` and from `pm.sample()`.

python benchmarks/wait.py [--catalogue PATH] [--out FOLDER] [--limit SECONDS] [NAME ...]

Each run has a process of its own, two chains and one core. Its figures stay in the folder, and a
run that is there is not made again.
"""

import os

os.environ["OMP_NUM_THREADS"] = "1"

import argparse
import json
import logging
import multiprocessing
import runpy
import time
import warnings
from pathlib import Path

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
from report import markdown, marked, number
from scipy.stats import gmean
from slow import SLOW

import pymc_zigzag as zz

TARGET, ENTRIES = 400, 25  # The ESS is the least among so many entries of each variable.
KEPT_SHARE = 0.6  # Further draws are taken to cost this share of a run with its warm-up.
LEAST_TRUSTED, APART = 50, 5  # Means are compared above this ESS, and differ by so many errors.
SAMPLERS = "zigzag", "default"


def build(name, catalogue):
    """Return the model, and any start that it was given."""
    if not catalogue:
        with pm.Model() as model:
            SLOW[name]()
        return model, None
    model, start = runpy.run_path(catalogue / "models" / f"{name}.py")["build_model"]()
    usual = model.initial_point()
    return model, {k: np.asarray(v) for k, v in start.items() if not np.allclose(v, usual[k])}


def columns(posterior, model):
    """Yield evenly spaced entries of the free variables, but for discrete ones in no doubt."""
    for variable in model.free_RVs:
        draws = posterior[variable.name].values.astype(float)
        draws = draws.reshape(*draws.shape[:2], -1)
        size = draws.shape[-1]
        for k in np.unique(np.linspace(0, size - 1, ENTRIES).astype(int)):
            if size == 1 or np.mean(draws[..., k] == np.median(draws[..., k])) < 0.9:
                yield f"{variable.name}[{k}]", draws[..., k]


def measure(name, catalogue, sampler, file):
    logging.disable(logging.CRITICAL)
    warnings.simplefilter("ignore")
    model, start = build(name, catalogue)
    run = {"model": model, "initvals": start or None, "chains": 2, "cores": 1, "random_seed": 1}
    run |= {"progressbar": False, "discard_tuned_samples": bool(catalogue)}
    began = time.perf_counter()
    idata = zz.sample(ess=TARGET, **run) if sampler == "zigzag" else pm.sample(**run)
    whole = time.perf_counter() - began
    entries, stats = dict(columns(idata.posterior, model)), idata.sample_stats
    ess = [(az.ess(x), az.ess((x - x.mean()) ** 2, method="mean")) for x in entries.values()]
    found = {"whole": whole, "ess": float(np.nanmin(ess))}
    found["seconds"] = float((idata.posterior.attrs | stats.attrs)["sampling_time"])
    found["means"] = {k: [x.mean(), float(np.squeeze(az.mcse(x)))] for k, x in entries.items()}
    if not catalogue:
        count = "n_grad" if sampler == "zigzag" else "n_steps"
        found["gradients"] = float(stats[count].sum() + idata.warmup_sample_stats[count].sum())
    if sampler == "zigzag":
        found["thinning"] = 1 - float(stats["adjusted"].mean())
    file.write_text(json.dumps(found))


def result(name, sampler, args):
    file = args.out / f"{name}.{sampler}.json"
    if not file.exists():
        job = name, args.catalogue, sampler, file
        process = multiprocessing.get_context("spawn").Process(target=measure, args=job)
        process.start()
        process.join(args.limit)
        is_late = process.is_alive()
        process.kill()
        if not file.exists():
            file.write_text(json.dumps({"at_least": args.limit} if is_late else {}))
    return json.loads(file.read_text())


def seconds(run):
    """Return the seconds outside sampling, and those of sampling until the target is reached."""
    if "ess" not in run:
        return np.nan, np.nan
    shortfall = max(TARGET / run["ess"] - 1, 0)
    return run["whole"] - run["seconds"], run["seconds"] * (1 + KEPT_SHARE * shortfall)


def largest_gap(ours, theirs):
    """Return the largest difference between their means, in standard errors."""
    if min(ours.get("ess", 0), theirs.get("ess", 0)) < LEAST_TRUSTED:
        return np.nan
    shared = ours["means"].keys() & theirs["means"].keys()
    a, b = (np.array([run["means"][key] for key in shared]) for run in (ours, theirs))
    return np.max(np.abs(a[:, 0] - b[:, 0]) / np.hypot(a[:, 1], b[:, 1]))


def compare(ours, theirs):
    """A run that gave no answer in time is charged that time. Gains are theirs over ours."""
    parts = np.array([seconds(ours), seconds(theirs)])
    waits = [
        run.get("at_least", sum(part)) for run, part in zip((ours, theirs), parts, strict=True)
    ]
    cost, their_cost = (
        r.get("seconds", np.nan) / r.get("gradients", np.nan) for r in (ours, theirs)
    )
    compilation, sampling = parts[1] / parts[0]
    return {
        "ZigZag": waits[0],
        "Default": waits[1],
        "Gain": waits[1] / waits[0],
        "Compilation": compilation,
        "Sampling": sampling,
        "Gradients": sampling * cost / their_cost,
        "Their cost": their_cost / cost,
        "gap": largest_gap(ours, theirs),
        "thinning": ours.get("thinning", np.nan),
        "answered": "ess" in ours,
        "peer_answered": "ess" in theirs,
    }


def summary(table):
    both = table[table["answered"] & table["peer_answered"]]
    lost = table[table["peer_answered"] & ~(table["answered"] & (table["Gain"] >= 1))]
    gains = both.loc[:, "Gain":"Their cost"].dropna(axis=1, how="all").apply(gmean)
    return (
        f"Of {len(table)} models ZigZag answered {table['answered'].sum()}, and the default "
        f"{table['peer_answered'].sum()}. On the {len(both)} that both did:\n"
        f"median seconds: {both[['ZigZag', 'Default']].median().round(1).to_dict()}\n"
        f"geometric means: {gains.map(number).to_dict()}\n"
        f"compared: {table['gap'].count()}; apart: {[*table.index[table['gap'] > APART]]}\n"
        f"lost: {[*lost.index]}\n"
        f"all chains thin on {(table['thinning'] == 1).sum()}, "
        f"and none on {(table['thinning'] == 0).sum()}"
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", help=f"of {', '.join(SLOW)}, or of the catalogue")
    parser.add_argument("--catalogue", type=Path, help="a checkout of pymc-model-catalogue")
    parser.add_argument("--out", type=Path, default=Path("waits"))
    parser.add_argument("--limit", type=float, default=300, help="seconds for one run")
    args = parser.parse_args()
    known = [*SLOW]
    if args.catalogue:
        known = sorted(file.stem for file in args.catalogue.glob("models/[!_]*.py"))
    if unknown := set(args.names) - set(known):
        parser.error(f"unknown: {', '.join(unknown)}")
    args.out.mkdir(parents=True, exist_ok=True)
    runs = {name: [result(name, s, args) for s in SAMPLERS] for name in args.names or known}
    table = pd.DataFrame.from_dict({name: compare(*pair) for name, pair in runs.items()}, "index")
    shown = table.loc[:, :"Their cost"].dropna(axis=1, how="all")
    rows = [
        [name, *map(number, row[:2]), *("" if np.isnan(x) else marked(x) for x in row[2:])]
        for name, row in zip(shown.index, shown.to_numpy(), strict=True)
    ]
    print(markdown(["Model", *shown.columns], rows), summary(table), sep="\n\n")


if __name__ == "__main__":
    main()
