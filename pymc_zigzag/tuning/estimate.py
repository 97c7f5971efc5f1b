"""Whitening from positions and their gradients.

The matrix `S` with `S Cov(∇U) S = Cov(x)` minimises the Fisher divergence from a standard normal,
as in nutpie (Seyboldt, Carlson and Carpenter 2026). On a Gaussian it is the covariance exactly,
from any `d + 1` points. Zig-Zag depends on which root of `S` it moves along; the scales times the
symmetric root of the correlation matrix stay closest to the model's own axes.
"""

import contextlib

import numpy as np
from scipy.linalg import eigh

from pymc_zigzag.maps.whitening import Whitening
from pymc_zigzag.tuned import TUNED

LEAST_EIGENVALUE = 1e-13  # No correlation matrix gets a smaller one.

_PRIOR = 1e-3  # The weight, in rows, of the current whitening.
_SHRINK, _GROW = 1e-6, 30.0  # The most that one estimate may change a scale.
_USUAL_SIZE = 1.5, 20  # A gradient loses weight above `a + b / d` times the median square.
_MOST_NOISE = 0.5  # This is a change in the log of a variance.
_PROPOSING = 0.6  # The share of the draws that propose the directions of a low rank.
_LEAST_NOISE = 1e-3  # A direction that is off by less is not worth its row.
_WORTH_A_COUPLING = 1.3  # These directions are few and often slow, so less will do than for others.
_MOST_PER_ROW = 2  # Coordinates. With fewer rows than that, a coupling would be noise.


def estimate(
    kind: str, current: Whitening, x: np.ndarray, gradient: np.ndarray, bounded: bool
) -> Whitening:
    """A whitening of this `kind`, centred on the last row of `x`.

    `bounded` says that walls or jumps confine the target. Gradients do not see them, so the spread
    of the draws has to limit the scale.
    """
    if kind == "none":
        return current
    centre = x[-1]
    x, gradient = _centred(x, gradient)
    current = current._replace(speed=np.ones(len(centre)))
    scale = _diagonal_scale(current.scale, x, gradient, bounded)
    try:
        if kind == "dense":
            return _dense(centre, current, x, gradient, bounded)
        if kind == "low-rank":
            return _low_rank(centre, scale, x / scale, gradient * scale, bounded)
    except np.linalg.LinAlgError:  # Gradients so large that their squares overflow.
        pass
    return Whitening.diagonal(centre, scale)


def estimate_blocks(
    blocks: list[tuple[str, np.ndarray]],
    current: Whitening,
    x: np.ndarray,
    gradient: np.ndarray,
    bounded: bool,
) -> Whitening:
    """Estimate each kind of whitening on its own coordinates, so that no block moves another."""
    size = x.shape[1]
    whole = Whitening.diagonal(x[-1], current.scale)
    for kind, index in (block for block in blocks if len(block[1])):
        own = Whitening.diagonal(x[-1, index], current.scale[index])
        part = estimate(kind, own, x[:, index], gradient[:, index], bounded).within(index, size)
        whole.scale[index] = part.scale[index]
        whole = whole._replace(
            basis=np.vstack([whole.basis, part.basis]),
            stretch=np.append(whole.stretch, part.stretch),
        )
    return whole


def with_couplings(
    blocks: Whitening, few: np.ndarray, x: np.ndarray, gradient: np.ndarray, bounded: bool
) -> Whitening:
    """Correct a whitening by blocks for how all other coordinates follow a `few`.

    The positions' covariance less the gradients' shows those directions. Most of their noise is the
    same, and cancels.
    """
    if x.shape[1] > _MOST_PER_ROW * len(x) or not 0 < len(few) <= TUNED.most_rank:
        return blocks
    z, pulled = _centred(x / blocks.scale, gradient * blocks.scale)
    following = z[:, few].T @ z - pulled[:, few].T @ pulled
    own = np.equal.outer(few, np.arange(x.shape[1]))
    directions = np.vstack([blocks.basis, own, following])
    with contextlib.suppress(np.linalg.LinAlgError):
        basis, variances = _misfits(directions, z, pulled, bounded, _WORTH_A_COUPLING)
        return _with_directions(blocks.centre, blocks.scale, basis, variances)
    return blocks


def from_factor(centre: np.ndarray, factor: np.ndarray, noise: float = 0.0) -> Whitening:
    """The whitening of the covariance `factorᵀ factor`.

    A direction whose log variance is within `noise` of 0 is left alone: correcting it would cost
    time at each gradient, and turn the axes away from the model's for no gain.
    """
    scale = np.linalg.norm(factor, axis=0)
    values, vectors = np.linalg.eigh((factor / scale).T @ (factor / scale))
    values = np.maximum(values, LEAST_EIGENVALUE)
    keep = np.abs(np.log(values)) > max(noise, _LEAST_NOISE)
    return _with_directions(centre, scale, vectors.T[keep], values[keep])


def _centred(x: np.ndarray, gradient: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Centred rows, with less weight on those whose gradient is unusually large.

    Otherwise one visit to the neck of a funnel would set the scales for all the rest.
    """
    distance = np.abs(gradient - gradient.mean(axis=0))
    size = np.sum((distance / (distance.mean(axis=0) + 1e-300)) ** 2, axis=1)
    # In few dimensions sizes vary widely by chance. Sorting is quicker than np.median here.
    usual = np.sort(size)[len(size) // 2] * (_USUAL_SIZE[0] + _USUAL_SIZE[1] / x.shape[1]) + 1e-300
    weight = np.nan_to_num(usual / np.maximum(size, usual), nan=1.0)
    root = np.sqrt(weight / weight.mean())[:, None]
    x, gradient = ((rows - weight @ rows / weight.sum()) * root for rows in (x, gradient))
    return x, gradient


def _diagonal_scale(
    current: np.ndarray, x: np.ndarray, gradient: np.ndarray, bounded: bool
) -> np.ndarray:
    """`(Var x / Var ∇U)^¼`."""
    spread = np.mean((x / current) ** 2, axis=0)
    steepness = np.mean((gradient * current) ** 2, axis=0)
    if bounded:
        steepness = np.maximum(steepness, 1 / np.maximum(spread, 1e-2))
    change = np.where(spread > 0, (spread / (steepness + 1e-300)) ** 0.25, 1.0)
    return current * np.clip(change, _SHRINK, _GROW)


def _dense(
    centre: np.ndarray, current: Whitening, x: np.ndarray, gradient: np.ndarray, bounded: bool
) -> Whitening:
    z, pulled = current.inverse(x), current.transpose(gradient)
    axes, lengths = _fisher_axes(z, pulled, bounded)
    # On a Gaussian the whitened gradient equals the position. What is left over is what makes the
    # estimate noisy, and random matrix theory gives the spread of eigenvalues that follows.
    residual = np.sqrt(np.mean((pulled @ axes * lengths - z @ axes / lengths) ** 2))
    noise = min(TUNED.noise_margin * residual * np.sqrt(z.shape[1] / len(z)), _MOST_NOISE)
    return from_factor(centre, current.forward((axes * lengths).T), noise)


def _fisher_axes(
    z: np.ndarray, gradient: np.ndarray, bounded: bool
) -> tuple[np.ndarray, np.ndarray]:
    """The eigenvectors of `S` and the roots of its eigenvalues. Where rows say nothing, `S = I`."""
    count, size = z.shape
    values, vectors = np.linalg.eigh(z.T @ z)
    spread = (np.maximum(values, 0) + _PRIOR) / count
    root = vectors * np.sqrt(spread)
    pulled = gradient @ root
    values, vectors = np.linalg.eigh((pulled.T @ pulled + _PRIOR * np.diag(spread)) / count)
    floor = 1.0 if bounded and count > 2 * size else max(1e-14 * values[-1], 1e-300)
    axes, lengths, _ = np.linalg.svd(root @ vectors * np.maximum(values, floor) ** -0.25)
    return axes, np.clip(lengths, _SHRINK, _GROW)


def _low_rank(
    centre: np.ndarray, scale: np.ndarray, z: np.ndarray, gradient: np.ndarray, bounded: bool
) -> Whitening:
    """Correct the diagonal in the few directions where it is most wrong.

    The earlier draws propose directions, and the later ones measure them. Their positions and
    their gradients must agree that a direction is off. So one along which the chain has only
    drifted, as on a curved ridge, gets no stretch. Nor does one that is hardly worse than the
    other proposals, since the many that would remain set the pace.
    """
    most = int(TUNED.most_rank)
    split = int(_PROPOSING * len(z))
    directions = np.vstack([leading(rows[:split], most) for rows in (z, gradient)])
    basis, _ = _misfits(directions, z[:split], gradient[:split], bounded, 1.0)
    by_position = np.log(np.var(z[split:] @ basis.T, axis=0))
    by_gradient = -np.log(np.var(gradient[split:] @ basis.T, axis=0))
    agreed = np.minimum(np.abs(by_position), np.abs(by_gradient)) * (by_position * by_gradient > 0)
    misfit = (by_position + by_gradient) / 2
    least = np.log(TUNED.worth_a_rank) + np.median(np.abs(misfit))
    keep = np.flatnonzero((agreed > least / 2) & (np.abs(misfit) > least))[:most]
    variances = np.clip(np.exp(misfit[keep]), _SHRINK**2, _GROW**2)
    return _with_directions(centre, scale, basis[keep], variances)


def _misfits(
    directions: np.ndarray, z: np.ndarray, gradient: np.ndarray, bounded: bool, factor: float
) -> tuple[np.ndarray, np.ndarray]:
    """Axes in the span of `directions`, and variances that are off by `factor`, the worst first."""
    span = np.linalg.qr(directions.T)[0]
    axes, lengths = _fisher_axes(z @ span, gradient @ span, bounded)
    misfit = np.abs(np.log(lengths**2))
    keep = np.argsort(-misfit)[: np.count_nonzero(misfit > np.log(factor))]
    return (span @ axes[:, keep]).T, lengths[keep] ** 2


def leading(rows: np.ndarray, most: int) -> np.ndarray:
    """The first principal directions, without a `d × d` array."""
    count = max(min(most, len(rows) // 4, rows.shape[1]), 1)
    vectors = eigh(
        rows @ rows.T, subset_by_index=(len(rows) - count, len(rows) - 1), check_finite=False
    )[1]
    return vectors.T @ rows


def _with_directions(
    centre: np.ndarray, scale: np.ndarray, basis: np.ndarray, variances: np.ndarray
) -> Whitening:
    return Whitening.diagonal(centre, scale)._replace(
        basis=np.ascontiguousarray(basis), stretch=np.sqrt(variances) - 1
    )
