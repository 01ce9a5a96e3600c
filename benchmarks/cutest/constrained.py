"""S2MPJ's problems with general constraints, through the fast evaluator."""

import copy
import csv
from typing import Any

import numpy as np
import scipy.sparse as sp

from problems.constrained import Constrained
from sparse_mnewton._base.types import Vector

from . import s2mpj
from .collection import MAX_SOURCE_BYTES, MAX_VARIABLES, stored
from .evaluator import Evaluator

MAX_ROWS = 200
# The fast evaluator cannot compile these, except for HS70, whose Hessian disagrees with its gradient.
LEFT_OUT = ("DALLASS", "HS67", "HS70", "HS85", "HS88", "HS89", "HS90", "HS91", "HS92")
# The size parameter of each scalable problem with 1,000 to 10,000 unknowns. Near copies are left out.
LARGE: dict[str, int] = {
    name: size
    for size, group in {
        1000: "CLNLBEAM DTOC3 DTOC4 DTOC5 HAGER1 HAGER2 HAGER4 ORTHRDS2 ORTHREGC ORTHREGD ORTHRGDM ORTHRGDS "
        "READING1 READING2 READING3 SREADIN3",
        500: "CORKSCRW DRUGDIS DTOC1L DTOC1NA DTOC1ND DTOC2 JUNKTURN OPTMASS UBH5",
        400: "CATMIX",
        365: "MANNE",
        100: "GASOIL",
        40: "ORTHREGF",
        32: "RDW2D51F RDW2D51U RDW2D52B RDW2D52U",
        30: "ZAMB2",
        12: "STNQP1 STNQP2",
        10: "MINC44 MINPERM",
        5: "ORTHREGA",
    }.items()
    for name in group.split()
}


def small_names() -> list[str]:
    """Those of at most 100 unknowns and 200 rows that have an objective, and 100 kB of source."""
    with s2mpj.table().open() as file:
        return sorted(
            row["problem_name"]
            for row in csv.DictReader(file)
            if row["ptype"] in "ln"
            and row["problem_name"] not in LEFT_OUT
            and row["isfeasibility"] == "0"
            and int(row["dim"]) <= MAX_VARIABLES
            and int(row["mcon"]) <= MAX_ROWS
            and s2mpj.source(row["problem_name"]).stat().st_size <= MAX_SOURCE_BYTES
        )


def _with_groups(model: Any, chosen: Any) -> Any:
    """The model with only those groups, as its objective."""
    part, chosen = copy.copy(model), np.asarray(chosen, int).ravel()
    part.objgrps = chosen
    for name in ("grelt", "grelw", "gconst", "gscale", "grftype", "grpar"):
        values = getattr(model, name, ())
        setattr(part, name, [values[i] if i < len(values) else None for i in chosen])
    A = sp.coo_array(getattr(model, "A", (1, 1)))
    part.A = sp.csr_array((A.data, (A.row, A.col)), (max(A.shape[0], chosen.max(initial=0) + 1), model.n))[
        chosen
    ]
    return part


class _Rows(Evaluator):
    """Each group is a row."""

    def __init__(self, model: Any) -> None:
        part = _with_groups(model, model.congrps)
        vars(part).pop("H", None)
        super().__init__(part)
        self.low, self.high = (np.array(side, float).ravel() for side in (model.clower, model.cupper))
        self.is_linear = not (self._elements or self._groups)

    def values(self, x: Vector) -> Vector:
        t = self._arguments(x, [kernel(1, x[reads]) for reads, kernel in self._elements])
        for uses, kernel in self._groups:
            t[uses] = kernel(1, t[uses])
        return t / self._s

    def jacobian(self, x: Vector) -> Any:
        (gradients,), (_, slope) = self._derivatives(x, 2)
        J = self._J(np.concatenate([self._A.data, self._j_weight * gradients[self._j_source]]))
        J.data *= slope[self._j_row]
        return J

    def curvature(self, x: Vector, y: Vector) -> Any:
        weighted = copy.copy(self)
        with np.errstate(divide="ignore", over="ignore"):
            weighted._s = self._s / y
        return weighted.hess(x)


def load(name: str, *parameters: float) -> Constrained:
    def extract() -> tuple[Evaluator, _Rows]:
        model = s2mpj.original(name, *parameters)
        return Evaluator(_with_groups(model, getattr(model, "objgrps", ()))), _Rows(model)

    f, c = stored(["constrained", name, *parameters], extract)
    functions = f.fun, f.jac, f.hess, c.values, c.jacobian, None if c.is_linear else c.curvature
    return Constrained(name, f.x0.copy(), *functions, c.low, c.high, f.bounds)
