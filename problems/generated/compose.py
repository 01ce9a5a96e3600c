"""From a recipe to the arguments of `minimize`."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds
from scipy.sparse.linalg import aslinearoperator

from ..problem import Array, at_last_point
from .families import FAMILIES
from .model import Model, differences, rotations
from .recipe import Recipe, draw_recipe
from .structured import KINDS

_TINY = 1e-20  # a lower bound that only keeps an unknown inside the domain
_TINY_SINGLE = 1e-12  # the same where its inverse square must fit in single precision
_SINGLE_ACCURACY = 1e-2
_DENSE = 50  # unknowns, up to which dense arithmetic is quicker


@dataclass(frozen=True)
class Generated:
    """The user's unknowns are x = offset + unit · u, and the objective is f_scale · (model + f_offset)."""

    recipe: Recipe
    model: Any  # a Model, or a Structured
    unit: Array
    offset: Array
    x0: Array
    bounds: Bounds | None

    def natural(self, x: Array) -> Array:
        return (x - self.offset) / self.unit

    def fun(self, x: Array) -> float:
        return self.recipe.f_scale * (self.model.value(self.natural(x)) + self.recipe.f_offset)

    def jac(self, x: Array) -> Array:
        return self.recipe.f_scale * self.model.gradient(self.natural(x)) / self.unit

    def hess(self, x: Array, semidefinite: bool = False) -> sparse.csr_array:
        return self._in_users_units(self.model.hessian(self.natural(x), semidefinite))

    def error(self, x: Array) -> float:
        return self.model.error(self.natural(x))

    def is_minimiser(self, x: Array) -> bool:
        return self.error(x) <= (_SINGLE_ACCURACY if self.recipe.is_single else self.model.accuracy)

    def arguments(self) -> dict[str, Any]:
        """Everything for `minimize`."""
        given = {"fun": self.fun, "x0": self.x0, "jac": self.jac, "bounds": self.bounds}
        return given | self._hessian_form() | self._extra()

    def _in_users_units(self, matrix: Any) -> sparse.csr_array:
        scaled = sparse.csr_array(matrix, copy=True)
        row_units = np.repeat(self.unit, np.diff(scaled.indptr))
        scaled.data *= self.recipe.f_scale / (row_units * self.unit[scaled.indices])
        return scaled

    def _hessian_form(self) -> dict[str, Any]:
        true, approximate = at_last_point(self.hess), at_last_point(lambda x: self.hess(x, True))
        if self.recipe.form == "pattern":
            A = abs(self.model.mixing)
            return {"hess_sparsity": A.T @ A + abs(self.model.springs)}
        forms: dict[str, dict[str, Any]] = {
            "sparse": {"hess": self.hess},
            "dense": {"hess": lambda x: self.hess(x).toarray()},
            "operator": {"hess": lambda x: aslinearoperator(self.hess(x))},
            "hessp": {"hessp": lambda x, v: true(x) @ v},
            "gradient": {},
            "approx": {"hess_approx": approximate},
            "approx_p": {"hessp_approx": lambda x, v: approximate(x) @ v},
        }
        return forms[self.recipe.form]

    def _extra(self) -> dict[str, Any]:
        """A preconditioner or a mass matrix that knows the units, as a user's would."""
        n = self.x0.size
        if self.recipe.extra == "none":
            return {}
        mass = self._in_users_units(sparse.eye_array(n) - differences(n).T @ differences(n) / 6)
        diagonal = mass.diagonal()
        extras: dict[str, dict[str, Any]] = {
            "precond": {"precond": sparse.diags_array(1 / diagonal)},
            "precond(x, shift)": {"precond": lambda x, shift: sparse.diags_array(1 / (diagonal + shift))},
            "metric": {"metric": mass},
        }
        return extras[self.recipe.extra]


def generate(seed: int) -> Generated:
    return build(draw_recipe(seed))


def build(recipe: Recipe) -> Generated:
    rng, n = np.random.default_rng([1, recipe.seed]), recipe.n
    if structured := KINDS[recipe.family](n, rng) if recipe.family in KINDS else None:
        n = structured.start.size
    decades: Any = {"none": 0.0, "common": rng.uniform(-10, 10), "mixed": rng.uniform(-5, 5, n)}[recipe.units]
    unit = 10**decades * np.ones(n)
    offset = recipe.offset * unit * rng.choice([-1, 1, 1, 0], n)
    if structured:
        bounds = structured.box and Bounds(*(offset + unit * side for side in structured.box))
        return Generated(recipe, structured, unit, offset, offset + unit * structured.start, bounds)
    model = _model(recipe, rng)
    # Next to a large offset, a tiny distance from the edge is a few units in the last place.
    tiny = np.maximum(_TINY_SINGLE if recipe.is_single else _TINY, 4 * np.spacing(abs(offset)) / unit)
    lower, upper = _box(recipe, model, tiny, rng)
    u0 = _start(recipe, model, lower, upper, tiny, rng)
    bounds = None if recipe.bounds == "none" else Bounds(offset + unit * lower, offset + unit * upper)
    return Generated(recipe, model, unit, offset, offset + unit * u0, bounds)


def _model(recipe: Recipe, rng: np.random.Generator) -> Model:
    family, n = FAMILIES[recipe.family], recipe.n
    mixing = sparse.eye_array(n, format="csr")
    solution = np.full(n, family.minimiser)
    if recipe.coupling == "rotations":
        mixing = rotations(n, rng)
        solution = solution @ mixing
    elif recipe.coupling == "differences":
        mixing = differences(n)
    if not family.minimiser:  # a fifth of the unknowns, or now and then all, are zero at the minimiser
        solution = rng.standard_normal(n) * (rng.random(n) < rng.choice([0, 0.8, 0.8, 1, 1]))
    decades = rng.uniform(4, 10) if recipe.family == "ill-conditioned quadratic" else rng.choice([0, 1, 3])
    weights = 10 ** rng.uniform(-decades, 0, mixing.shape[0])
    stiffness = 10 ** rng.uniform(-2, 1) * (recipe.coupling == "springs")
    springs = sparse.csr_array(stiffness * differences(n).T @ differences(n))
    multipliers = np.zeros(n)
    if recipe.bounds == "active":
        signs = rng.choice([-1, 0, 0, 1] if family.is_convex else [0, 1], n)
        multipliers = signs * 10 ** rng.uniform(-2, 1, n)
    if n <= _DENSE:
        mixing, springs = mixing.toarray(), springs.toarray()
    dtype = np.float32 if recipe.is_single else np.float64
    return Model(family, solution, weights, mixing, springs, multipliers, dtype)


def _box(recipe: Recipe, model: Model, tiny: Array, rng: np.random.Generator) -> tuple[Array, Array]:
    n, solution = recipe.n, model.solution
    lower, upper = np.full(n, -np.inf), np.full(n, np.inf)
    if recipe.bounds == "very wide":
        lower, upper = np.full(n, -1e20), np.full(n, 1e20)
    elif recipe.bounds == "tiny":
        lower = tiny
    elif recipe.bounds == "idle":
        lower, upper = solution - rng.uniform(0.1, 0.9, n), solution + rng.uniform(0.1, 10, n)
    elif recipe.bounds == "active":
        lower = np.where(model.multipliers > 0, solution, lower)
        upper = np.where(model.multipliers < 0, solution, upper)
    elif recipe.bounds == "equal":
        fixed = rng.random(n) < 0.3
        lower, upper = np.where(fixed, solution, lower), np.where(fixed, solution, upper)
    return lower, upper


def _start(
    recipe: Recipe, model: Model, lower: Array, upper: Array, tiny: Array, rng: np.random.Generator
) -> Array:
    """Chosen in the terms where they determine the unknowns, and then brought within bounds and domain."""
    family, n, A = model.family, recipe.n, model.mixing
    far = 10 ** rng.uniform(1, np.log10(min(family.far, 1e3) if recipe.is_single else family.far))
    some = (rng.random(n) < rng.choice([0.1, 0.5, 1])) | (np.arange(n) == rng.integers(n))
    t = rng.uniform(0.3, 3, n) if family.has_edge else family.minimiser + rng.standard_normal(n)
    if recipe.start == "far":
        t = np.where(
            some, far * rng.uniform(0.1, 1, n) * (1 if family.has_edge else rng.choice([-1, 1], n)), t
        )
    elif recipe.start == "on an edge" and family.has_edge:
        t = np.where(some, tiny if recipe.coupling != "rotations" else max(1e3 * tiny.max(), 1e-12), t)
    elif recipe.start in ("at a saddle", "at a maximum"):
        t = np.where(some | (recipe.start == "at a maximum"), 0.0, 1.0)

    u = model.solution + t
    if recipe.coupling != "differences":
        u = t @ A if family.minimiser else model.solution + t @ A
    if recipe.start == "at the answer":
        u = model.solution
    elif recipe.start == "all but zero":
        u = tiny * (np.ones(n) @ A) if family.has_edge else rng.choice([1e-200, 1e-30, 1e-12]) * u
    elif recipe.start == "on an edge" and not family.has_edge:
        u = np.where(some & (lower > -np.inf), lower, u)
    u = np.clip(u, lower, upper)
    with np.errstate(all="ignore"):
        while not np.isfinite(model.value(u)):
            u = (u + model.solution) / 2
    return u
