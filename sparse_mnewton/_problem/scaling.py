"""The scaling of a Hessian whose rows differ widely in size."""

import math

import numpy as np

from .._base.inputs import is_petsc
from .._base.operator import Operator
from .._base.space import Space
from .._base.types import LinearMap, Vector

_SHARE = 0.02  # This fraction of the rows must be small. Fewer may be the noise of probing.
_SWEEPS = 8  # Each sweep halves the logarithm of the imbalance.
# An imbalance with this logarithm is not worth a sweep. The second value is for rows that are only estimated,
# of which the unluckiest is far off.
_BALANCED, _BALANCED_PROBED = 1.0, 5.0
_PROBES = 4  # This many products give a row's norm to within about a third.
_JITTER = 0.15  # A probe's entries vary by this much, so that those of a stencil do not cancel exactly.
_AGAINST = 0.1  # If the diagonal dominates, at most this fraction of the rows disagree in sign with a probe.
_RANGE = 1e-120  # This ratio of the weights leaves room for any units, but none for overflow.


def equilibrating_diagonal(
    H: Operator,
    space: Space,
    last: Vector | None,
    spread: float,
    thorough: bool = False,
    sweeps: int = _SWEEPS,
) -> Vector | None:
    """The D for which the rows of D^-½ H D^-½ have size one (Ruiz, 2001), or None if H's own rows are even.

    The shift μD then does not depend on the unknowns' units, and a few stiff ones do not set it for all. The
    rows count as even within that `spread`. The search starts from the `last` D. A `thorough` one does not
    overlook even a single small row.
    """
    if is_petsc(H.matrix):
        return None
    s = np.ones(space.size) if last is None else last**-0.5
    for sweep in range(sweeps):
        sizes = s * _row_sizes(H, space, s)
        if space.max_abs(sizes) == math.inf:  # The squares of the probes have overflowed.
            return last
        if H.rescale:  # A difference loses a small row in the gradient's rounding, until its step is longer.
            sizes = np.where(
                sizes == 0, space.confine(np.full(space.size, H.noise * space.max_abs(sizes))), sizes
            )
        if last is None and not sweep and not _differ(sizes, space, spread, 0.0 if thorough else _SHARE):
            return None
        sizes[sizes == 0] = 1
        s /= np.sqrt(sizes)
        if H.rescale:
            H.rescale(s)
        if space.max_abs(np.log(sizes)) < (_BALANCED_PROBED if H.matrix is None else _BALANCED):
            break
    weights = s**-2.0
    return within_range(weights, space) if 0 < space.max_abs(weights) < math.inf else last


def within_range(weights: Vector, space: Space) -> Vector:
    """Bound the ratio of the weights. Global convergence needs all their norms to be equivalent."""
    return np.maximum(weights, _RANGE * space.max_abs(weights))


def _differ(sizes: Vector, space: Space, spread: float, share: float) -> bool:
    """Whether more than that share of the sizes is below the largest by that spread. Zeros do not count."""
    small = (sizes > 0) & (spread * sizes < space.max_abs(sizes))
    return space.comm.sum(float(np.count_nonzero(small)))[0] > share * space.n


def _row_sizes(H: Operator, space: Space, s: Vector) -> Vector:
    """The sizes of the rows of H diag(s)."""
    if H.matrix is None:
        return _probed_rows(lambda z: H(s * z), space)
    H = H.whole or H  # Its rows do not change with the face.
    return (H.pattern.filled(abs(H.matrix.data)) if H.pattern else abs(H.matrix)) @ s


def _probed_rows(product: LinearMap, space: Space) -> Vector:
    """The 2-norms of an operator's rows, estimated from products with random signs."""
    draws = (space.rng.uniform(-2 * _JITTER, 2 * _JITTER, space.size) for _ in range(_PROBES))
    squares = np.zeros(space.size)
    for z in draws:
        space.clock.poll()
        squares += product(z + np.copysign(1 - _JITTER, z)) ** 2
    return np.sqrt(squares / _PROBES)


def dominant_diagonal(product: LinearMap, space: Space) -> Vector | None:
    """The logarithms of an operator's diagonal, less their mean, from two products with random signs.

    Those mislead unless the diagonal dominates, which shows in their signs. Otherwise the result is None.
    """
    logs = []
    for _ in range(2):
        z = space.rng.uniform(-_JITTER, _JITTER, space.size)
        z = space.confine(z + np.sign(z))
        rows = z * product(z)
        against, count = space.comm.sum(float((~(rows >= 0)).sum()), float(np.count_nonzero(rows)))
        if not against < _AGAINST * count:
            return None
        logs.append(np.log(abs(rows)))
    known = np.isfinite(logs[0] + logs[1])
    count, *sums = space.comm.sum(float(known.sum()), *(float(each.sum(where=known)) for each in logs))
    a, b = (
        np.where(known, each - total / max(count, 1), 0.0) for each, total in zip(logs, sums, strict=True)
    )
    ab, aa, bb = space.dots((a, b), (a, a), (b, b))
    # What the two estimates do not share is noise, so their mean is trusted as far as they agree. That trust
    # is squared, because a wrong scaling costs more than a missed one.
    return (4 * ab / (aa + bb + 2 * ab) if ab > 0 else 0.0) ** 2 * (a + b) / 2
