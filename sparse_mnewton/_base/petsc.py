"""PETSc's vectors and matrices, on this rank's slices. Import it only once the user has passed one."""

from typing import Any

import numpy as np
from petsc4py import PETSc

from .space import Space
from .types import LinearMap, Vector


def has_entries(mat: Any) -> bool:
    return mat.getType() not in ("python", "shell", "mffd")


def mat_product(mat: Any, space: Space, name: str) -> LinearMap:
    """Checks the Mat without communicating, and returns v ↦ mat v on slices."""
    if not isinstance(mat, PETSc.Mat):
        raise TypeError(f"{name} is a PETSc {type(mat).__name__}. It must be a Mat.")
    if mat.getSizes() != ((space.size, space.n),) * 2:
        raise ValueError(
            f"{name} has (local, global) sizes {mat.getSizes()}, but x0 has {(space.size, space.n)}. "
            "Give each rank the entries of x0 that match its rows, and pass comm."
        )
    if not mat.isAssembled():
        raise ValueError(f"{name} is not assembled. Call its assemble() first.")
    return on_slices(mat.mult, mat)


def petsc_map(value: Any, space: Space, name: str) -> LinearMap:
    """A Mat's product, a KSP's solve or a PC's application."""
    if not isinstance(value, PETSc.KSP | PETSc.PC):
        return mat_product(value, space, name)
    mat = value.getOperators()[0]
    if not mat.getType():
        raise ValueError(f"{name} has no operator. Call its setOperators() first.")
    mat_product(mat, space, f"The operator of {name}")
    return on_slices(value.solve if isinstance(value, PETSc.KSP) else value.apply, mat)


def on_slices(apply: Any, mat: Any) -> LinearMap:
    """A PETSc map from Vec to Vec, on NumPy arrays that are not copied."""
    comm, sizes = mat.getComm(), mat.getSizes()[0]

    def mapped(v: Vector) -> Vector:
        image = np.zeros(v.size)
        pair = [PETSc.Vec().createWithArray(array, sizes, comm=comm) for array in (v, image)]
        apply(*pair)
        for vec in pair:
            vec.destroy()
        return image

    return mapped


def diagonal_of(mat: Any) -> Vector:
    vec = mat.getDiagonal()
    diagonal = vec.array.copy()
    vec.destroy()
    return diagonal


def editable_copy(mat: Any) -> Any:
    """A copy that may gain entries."""
    copy = mat.copy()
    copy.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
    copy.setOption(PETSc.Mat.Option.NEW_NONZERO_LOCATION_ERR, False)
    if mat.getNearNullSpace():
        copy.setNearNullSpace(mat.getNearNullSpace())
    return copy


def plus_diagonal(mat: Any, added: Vector) -> Any:
    copy, vec = editable_copy(mat), mat.createVecLeft()
    vec.array[:] = added
    copy.setDiagonal(vec, PETSc.InsertMode.ADD_VALUES)
    vec.destroy()
    return copy
