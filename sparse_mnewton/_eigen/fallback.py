"""The paper's "conventional method", for when the geodesic CG is slow or wrong: LOBPCG, or LAPACK."""

import math
from dataclasses import replace

import numpy as np
from scipy import linalg
from scipy.sparse.linalg import lobpcg as scipy_lobpcg

from .._base.derived import metric_on_face, to_dense
from .._base.operator import Operator
from .._base.process import quiet
from .._base.space import Space
from .._base.status import non_finite_hessian
from .._base.types import DEPENDENT, LinearMap, Vector
from .geodesic import HIGHEST, Pair, geodesic_cg

_SCIPY_LEAST = 5  # unknowns, below which SciPy's LOBPCG turns to a dense method of its own


def lapack_extremes(H: Operator, space: Space) -> tuple[Pair, float]:
    """The lowest eigenpair of a small operator, and its highest eigenvalue."""
    matrix = to_dense(H, space.n)
    if not math.isfinite(matrix.sum()):
        raise non_finite_hessian()
    # With its large entries first, a badly scaled matrix keeps the digits of its small eigenvalues.
    order = np.argsort(-np.abs(matrix.diagonal()), kind="stable")
    if H.free is not None and H.free.any():  # Under a scaling, the other rows' filler could pass for ‖H‖.
        order = order[H.free[order]]
    matrix = matrix.take(order, 0).take(order, 1)
    mass = None
    if space.metric:
        mass = to_dense(metric_on_face(space), space.n)[np.ix_(order, order)]
    values = np.linalg.eigvalsh(matrix) if mass is None else linalg.eigvalsh(matrix, mass)
    vector = np.zeros(space.n)
    vector[order] = (np.linalg.eigh(matrix) if mass is None else linalg.eigh(matrix, mass))[1][:, 0]
    return Pair(float(values[0]), space.confine(vector), 0.0, converged=True), float(values[-1])


def lobpcg(
    H: LinearMap,
    space: Space,
    start: Vector,
    end: int,
    maxiter: int,
    scale: float,
    tol: float,
    precondition: LinearMap | None = None,
) -> Pair:
    """Improve `start`, until the residual is below tol × scale, where scale is about ‖H‖."""
    factor = (-1 if end == HIGHEST else 1) / (scale or 1.0)  # SciPy's tolerance is absolute

    def product(v: Vector) -> Vector:
        space.clock.poll()
        return factor * H(v)

    # SciPy's has no communicator.
    method = _lobpcg_in_space if space.comm.distributed or space.n < _SCIPY_LEAST else _lobpcg_from_scipy
    vector = method(product, space, start / space.norm(start), maxiter, tol, precondition or space.riesz)
    return replace(geodesic_cg(H, space, vector, end, 0, atol=tol * (scale or 1.0)), method="lobpcg")


class _Carried(BaseException):
    """Takes an exception past SciPy's LOBPCG, which catches any Exception that the operators raise."""


def _lobpcg_from_scipy(
    H: LinearMap, space: Space, x: Vector, maxiter: int, tol: float, precondition: LinearMap
) -> Vector:
    def on_column(function: LinearMap) -> LinearMap:
        def apply(column: Vector) -> Vector:
            try:
                image = function(np.ascontiguousarray(column[:, 0]))
                if not math.isfinite(image.sum()):
                    raise non_finite_hessian()
            except Exception as error:
                raise _Carried(error) from None
            return image[:, None].copy()

        return apply

    try:
        # It warns when it has not converged. The caller reads the residual instead.
        with (
            quiet(UserWarning, "Exited (at|post)|Failed at|eigh failed"),
            quiet(linalg.LinAlgWarning, module=".*lobpcg"),
        ):
            _, vectors = scipy_lobpcg(
                on_column(H),
                x[:, None].copy(),
                B=on_column(space.mass) if space.metric else None,
                M=on_column(precondition),
                tol=tol,
                maxiter=maxiter,
                largest=False,
            )
        return np.ascontiguousarray(vectors[:, 0])
    except ValueError:  # One of its own inner products has overflowed, so the start has to serve.
        return x
    except _Carried as carried:
        errors = list(carried.args)
    # Outside the handler it keeps its own context, and with no name here it makes no cycle with this frame.
    raise errors.pop()


def _lobpcg_in_space(
    H: LinearMap, space: Space, x: Vector, maxiter: int, tol: float, precondition: LinearMap
) -> Vector:
    """Rayleigh–Ritz on the iterate, its preconditioned residual and its last move. One reduction each."""

    def with_images(v: Vector) -> Vector:
        return np.array([v, H(v), space.mass(v)])

    current = with_images(x)
    last_move: list[Vector] = []
    rho = space.dot(current[0], current[1])
    for _ in range(maxiter):
        r = current[1] - rho * current[2]
        basis = np.array([current, with_images(precondition(r)), *last_move])
        local = np.array([basis[:, 0] @ basis[:, image].T for image in (1, 2)])
        squared_residual, *sums = space.comm.sum(float(r @ r), *local.ravel())
        if not math.isfinite(sum(sums)):
            raise non_finite_hessian()
        if squared_residual <= tol**2:
            break
        stiffness, gram = np.reshape(sums, local.shape)
        unit = 1 / np.sqrt(np.maximum(gram.diagonal(), np.finfo(float).tiny))
        sizes, axes = np.linalg.eigh(gram * np.outer(unit, unit))
        independent = sizes > DEPENDENT
        frame = unit[:, None] * axes[:, independent] / np.sqrt(sizes[independent])
        values, vectors = np.linalg.eigh(frame.T @ stiffness @ frame)
        rho, weights = float(values[0]), frame @ vectors[:, 0]
        last_move = [np.tensordot(weights[1:], basis[1:], 1)]
        current = weights[0] * current + last_move[0]
    return current[0]
