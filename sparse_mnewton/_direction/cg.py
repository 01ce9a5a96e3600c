"""Preconditioned conjugate gradients that watch for negative curvature."""

import math
from dataclasses import replace

import numpy as np
from scipy.linalg import eigvalsh_tridiagonal

from .._base.operator import Operator
from .._base.status import Status, Stop, non_finite_hessian
from .._base.types import LinearMap, Vector
from .journal import Iterate
from .system import Indefinite, Solution, SolveTolerances, System

SLACK = 10  # iterations, where a limit is a multiple of a count that may be tiny
_POWER = 16  # makes a sum over the ranks nearly their maximum
_CAP = 1e10  # keeps that power finite
_OVERFLOWING = 1e200  # a squared length, beyond which a finite Hessian's product may overflow
_MISS = 1e-4, 1e-2  # the least and the greatest chance that `probe` misses negative curvature
_MISS_PER_ROOT = 3e-5  # between those it grows as √n, like the first residual, so that the work does not
_OWN_LOOK, _HESSIAN_LOOK = 10, 15  # iterations, which reach an isolated end of a spectrum
_UNCHANGED = 1e-3  # If rᵀPr agrees to this fraction, the residual r and the preconditioner P are as before.
_MOST, _PER_UNKNOWN = 20_000, 20  # iterations. Rounding can make CG need several times n.


class BadPreconditioner(Exception):
    """The preconditioner is not finite and positive definite, and the system is not to blame."""


class ConjugateGradients:
    """One solve from x = 0, which can be paused. One product and two reductions per iteration.

    Without a preconditioner of its own it uses the metric. Residuals are measured in the Euclidean norm,
    or under a metric in the norm of the preconditioner, which does not depend on the mesh.
    """

    def __init__(
        self,
        system: System,
        b: Vector,
        wanted: SolveTolerances,
        precondition: LinearMap | None = None,
    ) -> None:
        self._system, self._space = system, system.space
        self._tol = wanted.tol and max(wanted.tol, system.hessian.noise)  # products allow no more
        self._lanczos = precondition is None
        self._precondition = precondition or (self._space.riesz if self._space.metric else None)
        if precondition and self._space.free is not None:
            self._precondition = lambda r: system.space.confine(precondition(r))
        self._scale = self._space.max_abs(b) or 1.0  # keeps the squares in range
        self._r = b / self._scale
        self._x, self._p = np.zeros(b.size), np.zeros(b.size)
        self._radius, self._extent, self._cut = wanted.radius / self._scale, 0.0, False
        self._alphas: list[float] = []
        self._betas: list[float] = []
        self._quotients = (math.inf, -math.inf)
        self._rz = math.inf
        (self._rr,) = self._space.dots((self._r, self._r))
        self._turn(None)
        self._initial = self._size()
        self._entry, self.earlier = None, 0  # That many iterations were done before the run was resumed.
        if system.journal:
            self._entry = Iterate(self._r.copy(), self._x, self._p, self._scale, is_random=not self._tol)
            if old := system.journal.earlier(system.x, self._entry, self._space):
                self._continue(old, self._entry)
            system.journal.enter(system.x, self._entry, self._space)

    def _continue(self, old: Iterate, new: Iterate) -> None:
        """Start from the iterate of an earlier solve. H may have changed, so the residual is new."""
        space, system = self._space, self._system
        b, scale = (old.b, old.scale) if new.is_random else (new.b, new.scale)
        r = b - system.hessian(old.x) - system.shift * space.mass(old.x)
        extent = space.max_abs(old.x) / self._radius
        if not (
            space.dot(old.x, b + r) > 0 and extent < 1
        ):  # It does not lower the quadratic, or is too long.
            return
        self._x[:], self._r[:], self._scale, self._extent = old.x, r, scale, extent
        self._rr, self._rz, self._lanczos = space.dot(r, r), math.inf, False
        self._turn(None)
        if math.isclose(self._rz, old.rz, rel_tol=_UNCHANGED):  # Otherwise CG restarts from that x.
            self._p[:], self.earlier = old.p, old.iterations
        new.b, new.scale, new.rz, new.iterations = b, scale, self._rz, self.earlier or 1

    @property
    def iterations(self) -> int:
        return len(self._alphas)

    @property
    def residual(self) -> float:
        return self._size() / self._initial if self._initial else 0.0

    @property
    def scaled_residual(self) -> float:
        """Its Euclidean norm, in the scaled unknowns where the space has a scaling."""
        space = self._space
        is_scaled = space.metric is not None and not space.has_user_metric
        return self._scale * (space.dual_norm(self._r) if is_scaled else math.sqrt(self._rr))

    @property
    def finished(self) -> bool:
        return self._cut or self.residual <= self._tol

    def _size(self) -> float:
        return math.sqrt(self._rz if self._space.metric else self._rr)

    def run(self, maxiter: float) -> bool:
        """Iterate until the tolerance is met (True), or `maxiter` iterations are done in all."""
        while not self.finished and self.iterations < maxiter:
            self.step()
        return self.finished

    def step(self) -> None:
        space, shift, p = self._space, self._system.shift, self._p
        space.clock.poll()
        Hp, Mp = self._system.hessian(p), space.mass(p)
        pHp, pMp = space.dots((p, Hp), (p, Mp))
        if not math.isfinite(pHp):  # If p itself has overflowed, a vanishing curvature is to blame.
            raise non_finite_hessian() if pMp < _OVERFLOWING else Indefinite()
        if pHp + shift * pMp <= 0:
            raise Indefinite(p if pMp > 0 else None)
        if pMp:  # A huge H makes p so short that its square underflows.
            self._quotients = min(self._quotients[0], pHp / pMp), max(self._quotients[1], pHp / pMp)
        alpha = self._rz / (pHp + shift * pMp)
        self._alphas.append(alpha)
        if self._system.record:
            self._system.record(p, Hp)
        rr = space.kernels.cg_update(alpha, shift, p, Hp, Mp, self._x, self._r)
        peak = space.kernels.max_abs(self._x) if self._radius < math.inf else 0.0

        # Raised to a high power, the largest entries on the ranks can share the reduction of the sums.
        power = min(peak / self._radius, _CAP) ** _POWER
        z = None
        if space.comm.distributed or space.metric:
            z = self._r if self._precondition is None else self._precondition(self._r)
        self._rr, rz, power = space.comm.sum(
            rr, rr if z is None or z is self._r else space.kernels.dots((self._r, z))[0], power
        )
        if not math.isfinite(self._rr):  # a curvature so near zero that the step overflowed
            raise Indefinite()
        extent, self._cut = power ** (1 / _POWER), power > 1
        if self._cut and self.iterations > 1:  # the first step is left to the line search
            share = (1 - self._extent) / (extent - self._extent)
            self._x -= (1 - share) * alpha * p
        self._extent = extent
        if z is not None or not self.finished:
            self._turn(None if z is None else (z, rz))
        if self._entry:
            self._entry.rz, self._entry.iterations = self._rz, self.earlier + self.iterations

    def _turn(self, preconditioned: tuple[Vector, float] | None) -> None:
        """The next search direction, from z = Pr and rᵀz, which may be known already."""
        if preconditioned is None and self._precondition is not None:
            z = self._precondition(self._r)
            preconditioned = z, self._space.dot(self._r, z)
        z, rz = preconditioned or (self._r, self._rr)
        if self._rr > 0 and not 0 < rz < math.inf:
            if math.isfinite(rz):
                self._system.require_positive_along(z)
            raise BadPreconditioner
        self._betas.append(rz / self._rz)
        self._space.kernels.axpby(1.0, z, self._betas[-1], self._p)
        self._rz = rz

    def ritz_values(self) -> tuple[float, float]:
        """The extreme Ritz values of the preconditioned system, from CG's own coefficients."""
        k = self.iterations
        inverse, beta = 1 / np.array(self._alphas), np.array(self._betas[1:k])
        scale = inverse.max()
        inverse /= scale
        diagonal = inverse.copy()
        diagonal[1:] += beta * inverse[:-1]
        if k == 1:
            return float(scale), float(scale)
        off_diagonal = np.sqrt(beta) * inverse[:-1]
        low, high = (
            scale * eigvalsh_tridiagonal(diagonal, off_diagonal, "i", (i, i), check_finite=False)[0]
            for i in (0, k - 1)
        )
        return float(low), float(high)

    @property
    def x(self) -> Vector:
        return self._x * self._scale

    @property
    def remainder(self) -> Vector:
        """The residual itself."""
        return self._r * self._scale

    def solution(self) -> Solution:
        spectrum = self._quotients if self._quotients[0] < math.inf else None
        if self._lanczos and self.iterations:
            low, high = self.ritz_values()
            spectrum = max(low, 0.0) - self._system.shift, high - self._system.shift
        return Solution(self.x, self.residual, spectrum, self._cut, self.finished)


def solved(
    system: System, b: Vector, wanted: SolveTolerances, precondition: LinearMap, limit: int
) -> Solution:
    cg = ConjugateGradients(system, b, wanted, precondition)
    cg.run(limit)
    return cg.solution()


def probe(system: System, precondition: LinearMap | None, effort: int) -> tuple[Solution, bool]:
    """Look for negative curvature by solving with a standard normal right-hand side b.

    While CG meets only positive curvature, it cannot shrink the part of the residual that lies along a
    direction w of negative curvature. So ‖r‖ ≤ c shows that there is no such w, or that |wᵀb| ≤ c‖w‖,
    which has a probability below c. It is far lower unless the curvature is slight: CG amplifies that part.

    Raises Indefinite, or returns the solution and whether the residual fell that far.
    """
    b, roots = system.space.random(), system.space.roots
    cg = ConjugateGradients(system, b if roots is None else roots * b, SolveTolerances(0.0), precondition)
    del b
    c = min(max(_MISS_PER_ROOT * math.sqrt(system.space.n), _MISS[0]), _MISS[1])
    while True:
        done = cg.earlier + cg.iterations
        if done and cg.scaled_residual <= (c if done > 2 else _MISS[0]):
            return replace(cg.solution(), finished=True), True
        if done >= effort:
            return cg.solution(), False
        cg.step()


def probe_with_foreign(
    system: System, precondition: LinearMap, effort: int, follows_hessian: bool
) -> Solution:
    """`probe`, with a preconditioner that is not known to be definite.

    An indefinite inverse of an indefinite system hides the negative curvature from CG. But weak negative
    curvature is then at the very end of the preconditioner's own spectrum, and strong negative curvature
    at the end of the Hessian's, so a few iterations on each look for it.
    """
    space = system.space.euclidean()
    try:
        probe(
            replace(
                system, hessian=Operator(precondition), shift=0.0, space=space, record=None, journal=None
            ),
            None,
            _OWN_LOOK,
        )
    except Indefinite as proof:
        if proof.vector is not None:
            system.require_positive_along(precondition(proof.vector))
        raise BadPreconditioner from None
    except Stop as stop:
        if stop.status is Status.NON_FINITE:
            raise BadPreconditioner from None
        raise
    if follows_hessian:
        probe(replace(system, journal=None), None, _HESSIAN_LOOK)
    return probe(system, precondition, effort)[0]


def iteration_limit(n: int) -> int:
    """Past this, the step is used as it stands."""
    return min(_PER_UNKNOWN * (n + 1), _MOST)
