"""pyadjoint's controls as one flat vector, with their bounds and their inner products."""

import numbers
from collections.abc import Sequence
from importlib import import_module
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from ..._api.bounds import read_bounds
from ..._base.box import Box
from ..._base.types import Vector

RIESZ_MAPS = ("l2", "L2", "H1")


class Controls:
    """On several MPI ranks, pyadjoint gathers each control, so every rank holds the whole vector."""

    def __init__(self, controls: Any) -> None:
        self._controls = controls
        ends = np.cumsum([_numbers(each, each.tape_value()).size for each in controls])
        self.parts = [slice(start, end) for start, end in zip([0, *ends], ends, strict=False)]

    def on_tape(self) -> Vector:
        return self.flatten([each.tape_value() for each in self._controls])

    def flatten(self, values: Any) -> Vector:
        """A vector from one value for each control, or from one for the only control."""
        values = list(values) if isinstance(values, list | tuple) else [values]
        if len(values) != len(self.parts):
            raise ValueError(f"There are {len(self.parts)} controls, but {len(values)} values for them.")
        return np.concatenate([_numbers(*pair) for pair in zip(self._controls, values, strict=True)])

    def restore(self, x: Vector) -> Any:
        """New objects of the controls' own types: a list, unless the user gave one control by itself."""
        with import_module("pyadjoint").stop_annotating():
            values = [
                _filled(c, c.copy_data, x[part]) for c, part in zip(self._controls, self.parts, strict=True)
            ]
        return self._controls.delist(values)

    def split(self, v: Vector) -> Any:
        """The same with plain arrays, for the gradient, which is no function in the controls' spaces."""
        return self._controls.delist([v[part] for part in self.parts])

    def box(self, bounds: Any) -> Box:
        """From one pair (low, high) for all the controls, or a list with a pair or None for each."""
        from scipy.optimize import Bounds

        is_list = isinstance(bounds, list | tuple) and any(map(_is_range, bounds))
        ranges = list(bounds) if is_list else [bounds] * len(self.parts)
        if len(ranges) != len(self.parts) or not all(each is None or _is_range(each) for each in ranges):
            raise ValueError(
                f"bounds must be a pair (low, high), or a list with one for each of the {len(self.parts)} "
                f"controls, not {bounds!r:.60}."
            )
        lower, upper = [], []
        for i, pair in enumerate(ranges):
            low, high = (pair.lb, pair.ub) if hasattr(pair, "lb") else pair or (None, None)
            lower.append(self._side(i, -np.inf if low is None else low))
            upper.append(self._side(i, np.inf if high is None else high))
        return read_bounds(Bounds(np.concatenate(lower), np.concatenate(upper)), self.parts[-1].stop)

    def _side(self, i: int, bound: Any) -> Vector:
        values, size = _numbers(bound, bound), self.parts[i].stop - self.parts[i].start
        if values.size not in (1, size):
            raise ValueError(f"Control {i} has {size} entries, but its bound {values.size}.")
        return np.broadcast_to(values, size)

    def inner_product(self, riesz_map: str | None) -> dict[str, Any]:
        """The `metric` for `minimize`. A Riesz map that only pyadjoint can apply becomes the `precond`."""
        wanted = [(_fem_of(each.control) and riesz_map) or _own_map(each) for each in self._controls]
        matrices = [_gram_matrix(c.control, name) for c, name in zip(self._controls, wanted, strict=True)]
        if any(M is None and name not in (None, "l2") for M, name in zip(matrices, wanted, strict=True)):
            size = self.parts[-1].stop
            return {
                "precond": LinearOperator((size, size), lambda g: self._riesz(g.ravel(), wanted), dtype=float)
            }
        if all(M is None for M in matrices):
            return {}
        sizes = (part.stop - part.start for part in self.parts)
        blocks = [sparse.eye_array(n) if M is None else M for M, n in zip(matrices, sizes, strict=True)]
        return {"metric": sparse.block_diag(blocks, format="csr")}

    def _riesz(self, g: Vector, maps: Sequence[Any]) -> Vector:
        result = g.copy()
        with import_module("pyadjoint").stop_annotating():
            for each, part, riesz_map in zip(self._controls, self.parts, maps, strict=True):
                if riesz_map not in (None, "l2") and "riesz_map" in vars(each):
                    dual = _filled(each, lambda each=each: each.control._ad_init_zero(dual=True), g[part])
                    result[part] = _numbers(each, each.control._ad_convert_riesz(dual, riesz_map=riesz_map))
        return result


def _own_map(control: Any) -> Any:
    """dolfinx-adjoint names a Riesz map in a dict of options."""
    own = vars(control).get("riesz_map")
    name = own.get("riesz_representation", "l2") if isinstance(own, dict) else None
    return name if name in RIESZ_MAPS else own


def _is_range(bounds: Any) -> bool:
    return hasattr(bounds, "lb") or (isinstance(bounds, list | tuple) and len(bounds) == 2)


def _numbers(control: Any, value: Any) -> Vector:
    if not isinstance(value, np.ndarray | numbers.Real):
        value = control._ad_to_list(value)
    return np.array(value, dtype=float).ravel()


def _filled(control: Any, make: Any, values: Vector) -> Any:
    """A new object that holds these values."""
    if isinstance(control.control, np.ndarray):  # pyadjoint's own array type has no such methods.
        return values.reshape(control.control.shape).copy().view(type(control.control))
    return control.assign_numpy(make(), values.copy(), 0)[0]


def _fem_of(function: Any) -> str | None:
    """The name of the package, if this is a finite-element function on a mesh and no constant."""
    kinds = {(kind.__module__.partition(".")[0], kind.__name__) for kind in type(function).__mro__}
    name = next((name for name in ("firedrake", "dolfin", "dolfinx") if (name, "Function") in kinds), None)
    if name == "dolfinx":
        return name if function.function_space.dofmap.index_map.size_global > 1 else None
    return name if name and function.ufl_element().family() != "Real" else None


def _gram_matrix(function: Any, riesz_map: Any) -> sparse.csr_array | None:
    """The L² or H¹ inner product of a finite-element function's space, or None for anything else."""
    if not (name := _fem_of(function)) or riesz_map not in (None, "L2", "H1"):
        return None
    fem: Any = import_module("ufl" if name == "dolfinx" else name)
    space = function.function_space if name == "dolfinx" else function.function_space()
    u, v = fem.TrialFunction(space), fem.TestFunction(space)
    form = (fem.inner(u, v) + (fem.inner(fem.grad(u), fem.grad(v)) if riesz_map == "H1" else 0)) * fem.dx
    with import_module("pyadjoint").stop_annotating():
        if name == "dolfinx":
            mat = import_module("dolfinx.fem.petsc").assemble_matrix(import_module("dolfinx.fem").form(form))
            mat.assemble()
        elif name == "dolfin":
            mat = fem.as_backend_type(fem.assemble(form)).mat()
        else:
            mat = fem.assemble(form, mat_type="aij").petscmat
    indptr, indices, data = mat.getValuesCSR()
    rows = sparse.csr_array((data, indices, indptr), (indptr.size - 1, mat.getSize()[1]))
    return sparse.vstack(mat.getComm().tompi4py().allgather(rows), format="csr")
