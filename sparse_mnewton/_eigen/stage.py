"""The eigen stage of a run: estimates that are carried from each Hessian to the next."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

from .._base.inputs import is_petsc
from .._base.operator import Operator
from .._base.space import Space
from .._base.types import EPS, SMALL, LinearMap, Vector
from .fallback import lapack_extremes, lobpcg
from .geodesic import HIGHEST, LOWEST, Pair, geodesic_cg

_LAPACK_FALLBACK = 500  # unknowns, up to which n products and LAPACK cost less than a stalled iteration

# Where γ needs only a rough λmin. The solve tests each estimate, so an error costs a retry and no more.
_FIRST_LOOK = 10  # iterations on the first Hessian, which find any strong negative curvature
_LOOK, _ROUGH = 4, 0.1  # on later Hessians, from a warm start; and the relative residual that suffices
_REST = 4  # steps between estimates of λmin, without a matrix or a preconditioner, after as many at the start
_HIGHEST_EVERY = 4  # steps between estimates of λmax
_FADE = 0.8  # of negative curvature that a short solve did not meet, and that is probably still there
_ACCURATE = 1e-3  # the relative residual of a vector that a long step will follow
_THOROUGH, _THOROUGH_NOISE = 10, 0.01  # iterations that can find a mode from this share of random start

# Where it needs converged eigenvalues.
_LOW_TOL, _HIGH_TOL = 1e-8, 1e-6  # the paper's δ asks for the first; λmax only enters through Δ
_ATTAINABLE = 10 * EPS  # of ‖H‖: the least residual that rounding allows
_NOISE = 0.1  # frees an old vector that is still an eigenvector, but no longer an extreme one
_PER_UNKNOWN, _MOST = 10, 3000  # iterations, after which the geodesic CG has stalled
_FALLBACK, _CORRECTION = (200, 1e-10), (500, 1e-9)  # LOBPCG's limit and tolerance, after a stall or an error
_ONE_STEP = 1, 1e-12  # and where a rough value will do
_LAPACK_REST = 10  # Hessians, on which it would stall again


@dataclass(frozen=True)
class Spectrum:
    """Estimates of the extreme eigenvalues, from inside the spectrum."""

    lowest: float
    highest: float
    mode: Pair | None = None  # the direction of least curvature that is known for this Hessian
    exact: bool = False

    @property
    def norm(self) -> float:
        return max(abs(self.lowest), abs(self.highest))


class EigenStage:
    """With `converges`, converged eigenvalues at every step. Otherwise only the work that γ needs."""

    def __init__(self, space: Space, converges: bool, has_dear_products: bool = False) -> None:
        self._first_look = 1 if has_dear_products else _FIRST_LOOK
        self._space, self.converges = space, converges
        self._low: Vector | None = None
        self._high: Vector | None = None
        self.latest: Spectrum | None = None
        self._hint: Vector | None = None
        self._steps = 0
        self._rest = 0  # steps until the geodesic CG is next due

    def enter(self, space: Space) -> None:
        """Work in this space from now on. Values from under another kind of metric are dropped."""
        if (space.metric is None) != (self._space.metric is None):
            self.latest = None
        self._space = space

    def assume_semidefinite(self) -> Spectrum:
        """Free estimates for a Hessian that should need no shift. The solve tests them."""
        self._steps += 1
        return Spectrum(0.0, self.latest.highest if self.latest else 0.0)

    def estimate(self, H: Operator, hint: Vector | None, inverse: LinearMap | None) -> Spectrum:
        """`hint` is the last Newton step, and `inverse` approximates that of the last system."""
        self._steps += 1
        self._rest -= 1
        if self.converges:
            return self._exact(H) if self._rest > 0 else self._converge(H)
        if H.matrix is not None and self._is_small(H, SMALL):
            return self._exact(H)
        last, space, self._hint = self.latest, self._space, hint
        if last is None:
            # Where the couplings are negative, as in diffusion, the lowest eigenvector has one sign (Perron).
            # So a constant is added to the random start, which serves any other matrix.
            start = space.confine(space.random() + 1)
            low = geodesic_cg(H, space, start, LOWEST, self._first_look, rtol=_ROUGH)
            if low.value < 0 and not low.converged:
                low = geodesic_cg(H, space, low.vector, LOWEST, _LOOK, rtol=_ROUGH)
            self._low = low.vector
            return Spectrum(low.value, low.value, low)
        if last.lowest > 0 or (self._rest > 0 and inverse is None and H.matrix is None):
            # The solve will put the old estimates to the test, and yield new ones.
            return Spectrum(last.lowest, last.highest)
        self._rest = _REST if self._steps > _REST else 0
        low = geodesic_cg(H, space, self._blend(self._low, hint), LOWEST, _LOOK, precondition=inverse)
        self._low = low.vector
        return Spectrum(low.value, max(last.highest, low.value), low)

    def keep(self, spectrum: Spectrum) -> None:
        """These are the last word on this Hessian, and the first on the next."""
        self.latest, self._hint = spectrum, None

    def measured(self, H: Operator, spectrum: Spectrum) -> Spectrum:
        """The estimates with nothing carried over from the last Hessian, and with the highest worked on."""
        if spectrum.exact or self.converges:
            return spectrum
        if (low := spectrum.mode) is None:
            start = self._blend(self._hint, None)
            low = geodesic_cg(H, self._space, start / self._space.max_abs(start), LOWEST, 0)
        self._low = low.vector
        return Spectrum(low.value, max(low.value, self._raise_highest(H)), low)

    def norm_only(self, H: Operator) -> Spectrum:
        """Two products, for a test by CG that needs only the size of H, and finds the lower end itself."""
        high = geodesic_cg(H, self._space, self._blend(self._high, None), HIGHEST, 1)
        self._high = high.vector
        return Spectrum(high.value, high.value, high if high.value < 0 else None)

    def correct(self, H: Operator, spectrum: Spectrum, witness: Vector | None) -> Spectrum:
        """A better estimate, after the last was proved wrong, from the vector that proved it if any."""
        if spectrum.exact:
            return spectrum
        if (start := self._on_face(witness)) is None:
            start = self._blend(self._low, self._space.random())
        maxiter, tol = _CORRECTION if self.converges else _ONE_STEP
        low = lobpcg(H, self._space, start, LOWEST, maxiter, spectrum.norm, tol)
        if self.converges and self._is_small(H, _LAPACK_FALLBACK):
            return self._exact(H)
        return self._with_mode(spectrum, low)

    def with_rayleigh_quotient(self, H: Operator, spectrum: Spectrum, v: Vector) -> Spectrum:
        """The estimates, lowered to the Rayleigh quotient of v if that is less."""
        if spectrum.exact or (start := self._on_face(v)) is None:
            return spectrum
        start = start / self._space.max_abs(start)
        return self._with_mode(spectrum, geodesic_cg(H, self._space, start, LOWEST, 0))

    def sharpen(self, H: Operator, spectrum: Spectrum, inverse: LinearMap | None, steps: int) -> Spectrum:
        """Improve the lowest pair, with the inverse of a definite H + μM as the preconditioner."""
        if spectrum.exact:
            return spectrum
        start = self._blend(self._low, self._space.random() if steps > _THOROUGH else None, _THOROUGH_NOISE)
        # Past the products' own error, the recurrences would drift to values that H does not have.
        atol = 0.0 if inverse else H.resolution * spectrum.norm
        return self._with_mode(spectrum, geodesic_cg(H, self._space, start, LOWEST, steps, atol, 0, inverse))

    def pursue(
        self, H: Operator, spectrum: Spectrum, steps: int, give_up: Callable[[Vector, float], bool]
    ) -> Spectrum:
        """Improve the lowest pair until its vector is accurate."""
        start = self._blend(self._low, None)
        return self._with_mode(
            spectrum, geodesic_cg(H, self._space, start, LOWEST, steps, 0, _ACCURATE, None, give_up)
        )

    def conclude(self, H: Operator, spectrum: Spectrum, seen: tuple[float, float], whole: bool) -> Spectrum:
        """The estimates for this Hessian, given the values `seen` by the solve; `whole` if Lanczos values."""
        if not (spectrum.exact or self.converges):
            lowest, highest = seen
            if spectrum.mode is not None:
                lowest = min(lowest, spectrum.lowest)
            elif spectrum.lowest < 0:
                lowest = min(lowest, _FADE * spectrum.lowest)
            # λmax only sets the scale, so it is refreshed now and then, and only where products are cheap.
            if not whole and H.matrix is not None and self._steps % _HIGHEST_EVERY == 1:
                highest = max(highest, self._raise_highest(H))
            elif not whole:
                highest = max(highest, spectrum.highest)
            spectrum = replace(spectrum, lowest=lowest, highest=max(highest, lowest))
        self.keep(spectrum)
        return spectrum

    def _raise_highest(self, H: Operator) -> float:
        high = geodesic_cg(H, self._space, self._blend(self._high, None), HIGHEST, 1)
        self._high = high.vector
        return high.value

    def _with_mode(self, spectrum: Spectrum, low: Pair) -> Spectrum:
        if spectrum.mode is not None and spectrum.mode.value <= low.value:
            return spectrum
        self._low = low.vector
        lowest = low.value if spectrum.mode is None else min(spectrum.lowest, low.value)
        return replace(spectrum, lowest=lowest, mode=low)

    def _is_small(self, H: Operator, limit: int) -> bool:
        return self._space.n <= limit and not (self._space.comm.distributed or is_petsc(H.matrix))

    def _exact(self, H: Operator) -> Spectrum:
        return Spectrum(*lapack_extremes(H, self._space), exact=True)

    def _converge(self, H: Operator) -> Spectrum:
        space = self._space
        maxiter = min(_PER_UNKNOWN * (space.n + 2), _MOST)
        pairs: list[Pair] = []
        for end, old in ((HIGHEST, self._high), (LOWEST, self._low)):
            start = self._blend(old, space.random(), _NOISE)
            atol = max(_ATTAINABLE, H.noise) * abs(pairs[0].value) if pairs else 0.0
            rtol = max(_LOW_TOL, H.noise) if end == LOWEST else _HIGH_TOL
            pair = geodesic_cg(H, space, start, end, maxiter, atol, rtol)
            if not pair.converged:
                if self._is_small(H, _LAPACK_FALLBACK):
                    self._rest = _LAPACK_REST
                    return self._exact(H)
                norm = max(abs(each.value) for each in (pair, *pairs))
                pair = lobpcg(H, space, pair.vector, end, _FALLBACK[0], norm, _FALLBACK[1])
            pairs.append(pair)
        high, low = pairs
        self._low, self._high = low.vector, high.vector
        return Spectrum(low.value, max(high.value, low.value), low)

    def _on_face(self, v: Vector | None) -> Vector | None:
        if v is None or self._space.face.free is None:
            return v
        return v if self._space.max_abs(v := self._space.confine(v)) else None

    def _blend(self, old: Vector | None, other: Vector | None, weight: float = 1.0) -> Vector:
        """A start: the old unit vector and `weight` times the other's direction, where they exist."""
        old, other = self._on_face(old), self._on_face(other)
        if other is None:
            return self._space.random() if old is None else old
        if old is None:
            return other
        size, overlap = self._space.dots((other, self._space.mass(other)), (other, old))
        return old + other * math.copysign(weight / math.sqrt(size), overlap) if size > 0 else old
