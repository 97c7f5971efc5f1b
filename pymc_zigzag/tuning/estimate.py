"""Whitening from positions and their gradients.

The matrix `S` with `S Cov(∇U) S = Cov(x)` minimises the Fisher divergence from a standard normal, as
in nutpie. On a Gaussian it is the covariance exactly, from any `d + 1` points. Zig-Zag depends on
which root of `S` it moves along; the scales times the symmetric root of the correlation matrix stay
closest to the model's own axes.
"""

import numpy as np

from pymc_zigzag.process.whitening import Whitening

P = dict(prior=1e-3, growth=30.0, cut=1.02, lowcut=2.0, noise=0.0, soft=0.0, hard=0.0)
_MOST_RANK = 32
LEAST_EIGENVALUE = 1e-13


def from_covariance(centre: np.ndarray, covariance: np.ndarray) -> Whitening:
    scale = np.sqrt(np.diag(covariance))
    values, vectors = np.linalg.eigh(covariance / np.outer(scale, scale))
    values = np.maximum(values, LEAST_EIGENVALUE)
    keep = np.abs(np.log(values)) > np.log(P["cut"])
    return _with_directions(centre, scale, vectors.T[keep], values[keep])


def estimate(
    kind: str, current: Whitening, x: np.ndarray, gradient: np.ndarray, bounded: bool
) -> Whitening:
    """A whitening of this `kind`, centred on the last row of `x`.

    `bounded` says that walls or jumps confine the target. Gradients do not see them, so the spread
    of the draws has to limit the scale.
    """
    centre = x[-1]
    if kind == "none":
        return current
    x, gradient = x - x.mean(axis=0), gradient - gradient.mean(axis=0)
    current = current._replace(speed=np.ones(len(centre)))
    if kind == "dense":
        z, pulled = current.inverse(x), current.transpose(gradient)
        root = _fisher_root(z, pulled, bounded)
        factor = current.forward(root.T)
        S = factor.T @ factor
        if P["soft"] and len(x) > 2 * len(S):
            w = from_covariance(centre, S)
            zz, gg = w.inverse(x), w.transpose(gradient)
            r = gg - zz
            n = len(x)
            # noise of entry ij
            var = ((zz**2).T @ r**2) / n
            sd = np.sqrt((var + var.T) / 4 / n * P["soft"])
            C = S / np.outer(w.scale, w.scale)
            vals, vecs = np.linalg.eigh(C)
            R = (vecs * np.log(np.maximum(vals, 1e-13))) @ vecs.T
            shrink = np.clip(1 - (sd / (np.abs(R) + 1e-300)) ** 2, 0, 1)
            np.fill_diagonal(shrink, 1)
            vals, vecs = np.linalg.eigh(R * shrink)
            S = (vecs * np.exp(vals)) @ vecs.T * np.outer(w.scale, w.scale)
        return from_covariance(centre, S)
    scale = diagonal_scale(current.scale, x, gradient, bounded)
    if kind == "diagonal":
        return Whitening.diagonal(centre, scale)
    return _low_rank(centre, scale, x / scale, gradient * scale, bounded)


def diagonal_scale(
    current: np.ndarray, x: np.ndarray, gradient: np.ndarray, bounded: bool = False
) -> np.ndarray:
    """`(Var x / Var ∇U)^¼` from centred rows, changing by a bounded factor if the gradient is flat."""
    spread = np.mean((x / current) ** 2, axis=0)
    steepness = np.mean((gradient * current) ** 2, axis=0)
    with np.errstate(all="ignore"):
        if bounded:
            steepness = np.maximum(steepness, 1 / np.maximum(spread, 1e-2))
        change = (spread / steepness) ** 0.25
    return current * np.clip(np.where(spread > 0, change, 1.0), 1e-6, P["growth"])


def _fisher_root(z: np.ndarray, gradient: np.ndarray, bounded: bool) -> np.ndarray:
    """A matrix `R` with `R Rᵀ = S`, shrunk towards the identity where the rows say little."""
    count, size = z.shape
    prior = P["prior"] * np.eye(size) * (1 + P["noise"] * size)
    values, vectors = np.linalg.eigh((z.T @ z + prior) / count)
    root = vectors * np.sqrt(np.maximum(values, P["prior"] / count))
    pulled = gradient @ root
    values, vectors = np.linalg.eigh((pulled.T @ pulled + root.T @ prior @ root) / count)
    floor = 1.0 if bounded and count > 2 * size else max(1e-14 * values[-1], 1e-300)
    factor = root @ vectors * np.maximum(values, floor) ** -0.25
    vectors, values, _ = np.linalg.svd(factor)
    return vectors * np.clip(values, 1e-6, P["growth"])


def _low_rank(
    centre: np.ndarray, scale: np.ndarray, z: np.ndarray, gradient: np.ndarray, bounded: bool
) -> Whitening:
    """Correct the diagonal in the few directions where it is most wrong."""
    span = np.linalg.qr(np.vstack([_leading(z), _leading(gradient)]).T)[0]
    root = _fisher_root(z @ span, gradient @ span, bounded)
    values, vectors = np.linalg.eigh(root @ root.T)
    values = np.maximum(values, LEAST_EIGENVALUE)
    misfit = np.abs(np.log(values))
    keep = np.argsort(-misfit)[:_MOST_RANK]
    keep = keep[misfit[keep] > np.log(P["lowcut"])]
    return _with_directions(centre, scale, (span @ vectors[:, keep]).T, values[keep])


def _leading(rows: np.ndarray) -> np.ndarray:
    """The principal directions that stand out from the rest, without a `d × d` array."""
    values, vectors = np.linalg.eigh(rows @ rows.T)
    count = min(_MOST_RANK, len(rows) // 4, rows.shape[1] // 2)
    return vectors[:, len(values) - count :].T @ rows


def _with_directions(
    centre: np.ndarray, scale: np.ndarray, basis: np.ndarray, variances: np.ndarray
) -> Whitening:
    return Whitening.diagonal(centre, scale)._replace(
        basis=np.ascontiguousarray(basis), stretch=np.sqrt(variances) - 1
    )
