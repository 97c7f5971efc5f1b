"""Small random models from priors, links, likelihoods and spellings. A seed names one for good."""

import numpy as np
import pymc as pm
import pytensor.sparse as ps
import pytensor.tensor as pt
from scipy import sparse

LAYERS = ("transport", "subsample", "sticky")

LOCATIONS = {
    "normal": lambda name, **shape: pm.Normal(name, 0.1, 0.7, **shape),
    "student": lambda name, **shape: pm.StudentT(name, 7, sigma=0.5, **shape),
    "laplace": lambda name, **shape: pm.Laplace(name, 0, 0.4, **shape),
    "logistic": lambda name, **shape: pm.Logistic(name, 0, 0.3, **shape),
    "uniform": lambda name, **shape: pm.Uniform(name, -1, 1.5, **shape),
    "half-normal": lambda name, **shape: pm.HalfNormal(name, 0.7, **shape),
    "truncated": lambda name, **shape: pm.TruncatedNormal(name, 0, 0.7, lower=-1, **shape),
    "learnt": lambda name, **shape: pm.Normal(name, 0, pm.Gamma(f"{name}_sd", 8, 16), **shape),
}
SCALES = {
    "half-normal": lambda name: pm.HalfNormal(name),
    "exponential": lambda name: pm.Exponential(name, 1.5),
    "log-normal": lambda name: pm.LogNormal(name, -0.5, 0.5),
    "gamma": lambda name: pm.Gamma(name, 3, 4),
    "precision": lambda name: pm.Gamma(name, 3, 1) ** -0.5,
    "variance": lambda name: pt.sqrt(pm.InverseGamma(name, 4, 2)),
    "interval": lambda name: pm.Uniform(name, 0.1, 2),
    "softplus": lambda name: pt.softplus(pm.Normal(name)),
}


def signed_weight(scale, n):
    effects = pm.Normal("a", 0, scale, shape=n)
    pm.Potential("tilt", pm.Normal("w") * pt.cos(effects[0] - effects[1]))
    return effects


def correlated(scale, n):
    gaps = np.abs(np.subtract.outer(np.arange(n), np.arange(n)))
    return pm.MvNormal("a", np.zeros(n), scale**2 * pm.Beta("rho", 3, 3) ** gaps)


def started():
    return pm.Normal.dist()


EFFECTS = {
    "centred": lambda scale, n: pm.Normal("a", 0, scale, shape=n),
    "non-centred": lambda scale, n: scale * pm.Normal("a", shape=n),
    "learnt-mean": lambda scale, n: pm.Normal("a", pm.Normal("mu", 0, 0.5), scale, shape=n),
    "zero-sum": lambda scale, n: pm.ZeroSumNormal("a", scale, shape=n),
    "heavy": lambda scale, n: pm.StudentT("a", 5, sigma=scale, shape=n),
    "positive": lambda scale, n: pt.log(pm.LogNormal("a", 0, scale, shape=n)),
    "walk": lambda scale, n: pm.GaussianRandomWalk("a", 0, scale, init_dist=started(), shape=n),
    "summed": lambda scale, n: pt.cumsum(scale * pm.Normal("a", shape=n)),
    "autoregression": lambda scale, n: pm.AR(
        "a", pm.Uniform("rho", -1, 1, shape=1), scale, init_dist=started(), shape=n
    ),
    "correlated": correlated,
    "signed-weight": signed_weight,
}
LOOKUPS = {
    "index": lambda a, group, n: a[group],
    "take": lambda a, group, n: pt.take(a, group),
    "one-hot": lambda a, group, n: pt.eye(n)[group] @ a,
    "column": lambda a, group, n: a[:, None][group, 0],
    "reversed": lambda a, group, n: a[::-1][n - 1 - group],
}
PREDICTORS = {
    "matmul": lambda x, b: x @ b,
    "transposed": lambda x, b: b @ x.T,
    "sum": lambda x, b: (x * b).sum(axis=1),
    "mean": lambda x, b: 3 * (x * b).mean(axis=-1),
    "terms": lambda x, b: sum(b[k] * x[:, k] for k in range(3)),
    "einsum": lambda x, b: pt.einsum("ij,j->i", x, b),
    "column": lambda x, b: pt.dot(x, b.reshape((3, 1))).ravel(),
    "padded": lambda x, b: pt.concatenate([x, x[:, :1]], axis=1) @ pt.zeros(4)[:3].set(b),
    "sparse": lambda x, b: ps.dot(sparse.csr_matrix(x.eval()), b),
}
DATA = {
    "array": lambda x: x,
    "data": lambda x: pm.Data("x", x),
    "float32": lambda x: x.astype("float32"),
    "int8": lambda x: np.round(x).astype("int8"),
}
PRODUCTS = {
    "product": lambda g, b: g * b,
    "scaled": lambda g, b: (b / 2) * g * 2,
    "switch": lambda g, b: pt.switch(g, b, 0),
    "where-out": lambda g, b: pt.where(pt.eq(g, 0), 0.0, b),
    "entries": lambda g, b: pt.stack([g[k] * b[k] for k in range(3)]),
    "non-centred": lambda g, b: g * (pm.Normal("shift", 0.2, 0.2) + pm.Gamma("width", 8, 16) * b),
    "expanded": lambda g, b: g * pm.Normal("shift", 0.2, 0.2) + g * b,
    "warped": lambda g, b: g * pt.tanh(b + 0.2),
    "deterministic": lambda g, b: pm.Deterministic("effect", b * g),
}
SHARES = {
    "fixed": lambda: {"p": 0.4},
    "learnt": lambda: {"p": pm.Beta("share", 2, 3)},
    "each": lambda: {"logit_p": np.array([-1.0, 0.0, 1.0])},
    "data": lambda: {"p": pm.Data("p", np.array([1.0, 0.5, 0.0]))},
}

# Each gives a distribution and its arguments, from the predictor and a positive parameter.
LIKELIHOODS = {
    "normal": lambda eta, s: (pm.Normal, {"mu": eta, "sigma": s()}),
    "spread": lambda eta, s: (pm.Normal, {"mu": eta, "sigma": s() * pt.exp(eta / 4)}),
    "student": lambda eta, s: (pm.StudentT, {"nu": 3 + s(), "mu": eta}),
    "laplace": lambda eta, s: (pm.Laplace, {"mu": eta, "b": s()}),
    "logit": lambda eta, s: (pm.Bernoulli, {"logit_p": eta}),
    "probit": lambda eta, s: (pm.Bernoulli, {"p": pm.math.invprobit(eta / 2)}),
    "binomial": lambda eta, s: (pm.Binomial, {"n": 5, "p": pm.math.sigmoid(eta)}),
    "poisson": lambda eta, s: (pm.Poisson, {"mu": pt.exp(eta)}),
    "softplus": lambda eta, s: (pm.Poisson, {"mu": pt.softplus(1 + eta)}),
    "counts": lambda eta, s: (pm.NegativeBinomial, {"mu": pt.exp(1 + eta), "alpha": 5 * s()}),
    "gamma": lambda eta, s: (pm.Gamma, {"alpha": (a := 4 * s()), "beta": a * pt.exp(-eta)}),
    "log-normal": lambda eta, s: (pm.LogNormal, {"mu": eta, "sigma": s()}),
    "weibull": lambda eta, s: (pm.Weibull, {"alpha": 1 + s(), "beta": pt.exp(eta)}),
    "beta": lambda eta, s: (pm.Beta, {"mu": pm.math.sigmoid(eta / 2), "nu": 10 * s()}),
    "inflated": lambda eta, s: (pm.ZeroInflatedPoisson, {"psi": 1 / (1 + s()), "mu": pt.exp(eta)}),
    "ordered": lambda eta, s: (pm.OrderedLogistic, {"eta": eta, "cutpoints": s() * np.r_[-1, 1]}),
    "censored": lambda eta, s: (
        pm.Censored,
        {"dist": pm.Normal.dist(eta, s()), "lower": None, "upper": 1},
    ),
}

# From this seed on, rows have several predictors, and effects more kinds of prior.
SEVERAL_FROM = 1000
SEVERAL = {
    "learnt-spread": lambda eta, other: (pm.Normal, {"mu": eta, "sigma": pt.exp(other() / 2)}),
    "learnt-zeros": lambda eta, other: (
        pm.ZeroInflatedPoisson,
        {"psi": pm.math.sigmoid(1 + other()), "mu": pt.exp(eta)},
    ),
    "categorical": lambda eta, other: (
        pm.Categorical,
        {"p": pm.math.softmax(pt.stack([eta, other(), 0 * eta], axis=1), axis=1)},
    ),
    "cutpoints": lambda eta, other: (
        pm.OrderedLogistic,
        {"eta": eta, "cutpoints": pt.cumsum(pt.exp(other()[:3])) - 2},
    ),
    "curve": lambda eta, other: (
        pm.Normal,
        {"mu": pt.exp(other() / 2) * pt.tanh(eta), "sigma": 0.5},
    ),
    "proportion": lambda eta, other: (
        pm.Beta,
        {"mu": pm.math.sigmoid(eta / 2), "nu": 10 * pt.exp(other() / 2)},
    ),
}
MORE_EFFECTS = {
    "gamma": lambda scale, n: pt.log(pm.Gamma("a", 2 + scale**-2, 2 + scale**-2, shape=n)),
    "beta": lambda scale, n: 2 * pm.Beta("a", 2 + 1 / scale, 2 + 1 / scale, shape=n) - 1,
    "dirichlet": lambda scale, n: n * pm.Dirichlet("a", (2 + 1 / scale) * np.ones(n)) - 1,
    "local": lambda scale, n: scale * pm.HalfNormal("local", shape=n) * pm.Normal("a", shape=n),
}


def rows(law, arguments, y):
    return pm.logp(law.dist(**arguments), y)


def two_terms(law, arguments, y):
    each = rows(law, arguments, y)
    pm.Potential("few", each[:7]), pm.Potential("many", each[7:].sum())


def weights(y):
    return np.linspace(0.5, 1.5, len(y))


SUMS = {
    "observed": lambda law, arguments, y: law("y", **arguments, observed=y),
    "potential": lambda *term: pm.Potential("y", rows(*term)),
    "weighted": lambda *term: pm.Potential("y", pt.dot(weights(term[2]), rows(*term))),
    "tempered": lambda *term: pm.Potential("y", 0.7 * len(term[2]) * rows(*term).mean()),
    "two-terms": two_terms,
    "minibatch": lambda law, arguments, y, **size: law("y", **arguments, observed=y, **size),
}


class Generated:
    """`picks` says what the model of a seed is made of."""

    def __init__(self, seed):
        rng, self.layer = np.random.default_rng(seed), LAYERS[seed % len(LAYERS)]
        menus = {"prior": LOCATIONS, "scale": SCALES, "noise": SCALES, "effects": EFFECTS}
        menus |= {"lookup": LOOKUPS, "predictor": PREDICTORS, "data": DATA, "rows": LIKELIHOODS}
        menus |= {"sum": SUMS, "product": PRODUCTS, "share": SHARES}
        if seed >= SEVERAL_FROM:
            menus |= {"rows": SEVERAL, "effects": EFFECTS | MORE_EFFECTS}
        self.rows = menus["rows"]
        self.picks = picks = {name: str(rng.choice(list(menu))) for name, menu in menus.items()}
        if self.layer != "transport" and rng.random() < 0.6:
            picks["effects"] = None
        # PyMC takes no minibatch of these.
        plain = picks["data"] == "data" or picks["predictor"] == "sparse"
        plain |= picks["rows"] == "binomial"
        if picks["sum"] == "minibatch" and (plain or self.layer != "subsample"):
            picks["sum"] = "observed"
        if picks["rows"] in ("censored", "learnt-zeros"):  # `pm.logp` would copy their variables.
            picks["sum"] = "observed"
        if self.layer != "sticky":
            del picks["product"], picks["share"]
        self.through_pymc, self.groups = rng.random() < 0.25, int(rng.integers(4, 9))
        length = {"transport": 120, "subsample": 2500, "sticky": 40}[self.layer]
        self.x = rng.normal(size=(length, 3)) + 0.5 * rng.normal(size=(length, 1))
        self.group = rng.integers(self.groups, size=length)
        eta = self.x @ [0.3, 0.15, 0.05] + rng.normal(0, 0.5, self.groups)[self.group] * bool(
            picks["effects"]
        )
        second = np.zeros(length) if self.rows is SEVERAL else 0.8
        law, arguments = self.rows[picks["rows"]](pt.constant(eta), lambda: pt.constant(second))
        self.y = pm.draw(law.dist(**arguments), random_seed=rng, mode="FAST_COMPILE")
        self.options = {self.layer: True}
        if self.layer == "transport":
            self.options = {"precondition": "transport" if rng.random() < 0.7 else "auto"}

    def model(self, plain=False):
        """A `plain` one has the same posterior, with no `pm.Minibatch` and no sparse matrix."""
        picks, size = self.picks | ({"predictor": "matmul"} if plain else {}), {}
        with pm.Model() as model:
            x, group, y = DATA[picks["data"]](self.x), self.group, self.y
            if not plain and picks["sum"] == "minibatch":
                y = y.astype("int32") if y.dtype.kind == "i" else y  # PyMC refuses a wider one.
                x, group, y = pm.Minibatch(x, group, y, batch_size=self.groups)
                size = {"total_size": len(self.y)}
            b = LOCATIONS[picks["prior"]]("b", shape=3)
            if self.layer == "sticky":
                flags = pm.Bernoulli("g", **SHARES[picks["share"]](), shape=3)
                b = PRODUCTS[picks["product"]](flags, b)
            eta = PREDICTORS[picks["predictor"]](pt.as_tensor(x), b)
            if picks["effects"]:
                prior = (EFFECTS | MORE_EFFECTS)[picks["effects"]]
                effects = prior(SCALES[picks["scale"]]("tau"), self.groups)
                eta += LOOKUPS[picks["lookup"]](effects, group, self.groups)

            def second():
                scale = SCALES[picks["noise"]]("s")
                if self.rows is not SEVERAL:
                    return scale
                index = np.arange(3) if picks["rows"] == "cutpoints" else group
                return (0.5 * scale * pm.Normal("c", shape=self.groups))[index]

            law, arguments = self.rows[picks["rows"]](eta, second)
            SUMS[picks["sum"]](law, arguments, y, **size)
        return model
