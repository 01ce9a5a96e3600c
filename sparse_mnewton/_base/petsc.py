"""PETSc's vectors and matrices, on this rank's slices. Import it only once the user has passed one."""

from typing import Any

import numpy as np
from petsc4py import PETSc

from .petsc_garbage import collect, owned
from .space import Space
from .types import LinearMap, Mask, Vector

# Types without their "seq" or "mpi". Any other, such as a shell or a Schur complement, gives products only.
_CONVERTIBLE = ("baij", "sbaij", "dense", "sell", "is", "hypre")


def entries_of(mat: Any) -> Any:
    """Collective. The Mat as AIJ, the one type that PETSc's solvers all take, or None without entries."""
    collect(mat)  # the Hessian before this one, and our copies of it
    kind = mat.getType().removeprefix("seq").removeprefix("mpi")
    if kind.startswith("aij"):
        return mat
    source = _nest_of_aij(mat) if kind == "nest" else mat if kind in _CONVERTIBLE else None
    if source is None:
        return None
    return _with_modes(owned(source.convert("aij", PETSc.Mat())), mat)


def _nest_of_aij(nest: Any) -> Any:
    """PETSc flattens a nest by reading its blocks' rows, which other types give in part or not at all."""
    height, width = nest.getNestSize()
    blocks = [[nest.getNestSubMatrix(i, j) or None for j in range(width)] for i in range(height)]
    for row in blocks:
        for j, block in enumerate(row):
            if block is not None:
                row[j] = entries_of(block)
                if row[j] is None:
                    return None
    flat = PETSc.Mat().createNest(blocks, *nest.getNestISs(), comm=nest.getComm())
    flat.assemble()
    return flat


def _with_modes(copy: Any, original: Any) -> Any:
    if modes := original.getNearNullSpace():
        copy.setNearNullSpace(modes)
    return copy


def columns_of(modes: Any, size: int) -> Any:
    """This rank's rows of a NullSpace's vectors. Any other PETSc object is left for the caller to judge."""
    if not isinstance(modes, PETSc.NullSpace):
        return modes
    if not modes:
        raise ValueError("near_nullspace is an empty NullSpace. Call its create() first.")
    columns = [vec.array_r for vec in modes.getVecs()]
    if modes.hasConstant():
        columns.append(np.ones(columns[0].size if columns else size))
    return np.column_stack(columns) if columns else np.empty((size, 0))


def mat_product(mat: Any, space: Space, name: str) -> LinearMap:
    """Checks the Mat without communicating, and returns v ↦ mat v on slices."""
    if not isinstance(mat, PETSc.Mat):
        raise TypeError(f"{name} is a PETSc {type(mat).__name__}. It must be a Mat.")
    if np.dtype(PETSc.ScalarType) != np.float64:  # Its vectors could not share the memory of ours.
        raise TypeError(
            f"{name} comes from a PETSc that was built for {np.dtype(PETSc.ScalarType)} scalars. Use a build "
            "for real numbers in double precision, or pass a SciPy matrix or a LinearOperator."
        )
    if not (mat and mat.getType()):
        raise ValueError(f"{name} is a Mat that was destroyed or never set up.")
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
    if not (value and (mat := value.getOperators()[0]).getType()):
        raise ValueError(f"{name} has no operator. Call its setOperators() first.")
    mat_product(mat, space, f"The operator of {name}")
    return on_slices(value.solve if isinstance(value, PETSc.KSP) else value.apply, mat)


def on_slices(apply: Any, mat: Any) -> LinearMap:
    """A PETSc map from Vec to Vec, on NumPy arrays that are not copied."""
    comm, sizes, block = mat.getComm(), mat.getSizes()[0], mat.getBlockSize()

    def mapped(v: Vector) -> Vector:
        image = np.zeros(v.size)
        pair = [PETSc.Vec().createWithArray(array, sizes, block, comm) for array in (v, image)]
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


def entry_count(mat: Any) -> int:
    """Collective. The number of entries on the fullest rank."""
    return int(mat.getInfo(PETSc.Mat.InfoType.GLOBAL_MAX)["nz_used"])


def editable_copy(mat: Any) -> Any:
    """A copy that may gain entries."""
    copy = owned(mat.copy())
    copy.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
    copy.setOption(PETSc.Mat.Option.NEW_NONZERO_LOCATION_ERR, False)
    return _with_modes(copy, mat)


def decoupled(mat: Any, free: Mask, diagonal: float) -> Any:
    """A copy in which the rows and columns that are not `free` hold nothing but that diagonal entry."""
    copy = plus_diagonal(mat, np.zeros(free.size))  # PETSc needs the diagonal to be stored
    rows = copy.getOwnershipRange()[0] + np.flatnonzero(~free)
    copy.zeroRowsColumns(rows.astype(PETSc.IntType), diagonal)
    return copy


def plus_diagonal(mat: Any, added: Vector) -> Any:
    copy, vec = editable_copy(mat), mat.createVecLeft()
    vec.array[:] = added
    copy.setDiagonal(vec, PETSc.InsertMode.ADD_VALUES)
    vec.destroy()
    return copy
