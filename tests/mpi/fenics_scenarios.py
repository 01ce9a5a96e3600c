"""What each rank runs to hold the FEniCS examples against their libraries' own solvers."""

import sys

import numpy as np
import pytest
from mpi4py import MPI

from sparse_mnewton import check_derivatives, minimize

comm = MPI.COMM_WORLD
DIRECT = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}


def largest(v):
    return comm.allreduce(np.abs(v).max(initial=0), op=MPI.MAX)


def assert_right(report):
    assert {finding.verdict for finding in report.findings.values()} == {"ok"}, report


def by_snes(cube):
    """DOLFINx's own assembly for Newton's method, which imposes the Dirichlet values by lifting."""
    import ufl
    from dolfinx.fem.petsc import NonlinearProblem

    from examples.hyperelasticity_dolfinx import LAMBDA, MU

    # The first Piola stress, written out, so that the example's energy is tested too.
    F = ufl.Identity(3) + ufl.grad(cube.u)
    stress = MU * F + (LAMBDA * ufl.ln(ufl.det(F)) - MU) * ufl.inv(F).T
    residual = ufl.inner(stress, ufl.grad(ufl.TestFunction(cube.u.function_space))) * ufl.dx
    options = DIRECT | {"snes_rtol": 1e-11, "snes_stol": 0, "snes_error_if_not_converged": True}
    cube.load(cube.x0)
    NonlinearProblem(
        residual, cube.u, bcs=cube.bcs, petsc_options_prefix="peer_", petsc_options=options
    ).solve()
    return cube.u.x.array[: cube.x0.size].copy()


def dolfinx():
    from petsc4py import PETSc

    from examples.hyperelasticity_dolfinx import Cube

    cube = Cube(6, comm)
    problem = {"fun": cube.fun, "x0": cube.x0, "jac": cube.jac, "hess": cube.hess, "comm": comm}
    report = check_derivatives(**problem)
    assert_right(report)
    assert report.held == 2 * 3 * 7**2

    if comm.size > 1:
        from dolfinx.fem import assemble_scalar

        unsummed = {"fun": lambda x: cube.load(x) or assemble_scalar(cube.energy)}
        assert check_derivatives(**problem | unsummed).findings["gradient"].verdict == "wrong"

    expected = by_snes(cube)
    points = cube.u.function_space.tabulate_dof_coordinates()[: cube.x0.size // 3]
    fixed = np.repeat(np.isclose(abs(points[:, 2] - 0.5), 0.5), 3)
    rigid = PETSc.NullSpace().createRigidBody(PETSc.Vec().createWithArray(points.ravel(), bsize=3, comm=comm))
    for options, solver in [
        ({"linear_solver": "cholmod"}, "petsc:preonly+cholesky"),
        ({"near_nullspace": cube.rigid_modes}, "petsc:cg+gamg"),
        ({"near_nullspace": rigid}, "petsc:cg+gamg"),
    ]:
        result = minimize(**problem, **options)
        assert result.success and result.linear_solver == solver
        assert largest((result.x - cube.x0)[fixed]) == 0
        assert largest(result.x - expected) <= 1e-6
        assert result.fun == pytest.approx(cube.fun(expected), abs=1e-10)

    # The modes are those of no energy: the unstrained, unconstrained stiffness annihilates them.
    cube.bcs = []
    H, v = cube.hess(0 * cube.x0), cube.g.duplicate()
    for mode in cube.rigid_modes.T:
        v.array[:] = mode
        assert v.norm() > 1 and (H * v).norm() < 1e-12


def hippylib():
    import hippylib

    from examples.inversion_hippylib import Reduced, conductivity_model

    model = conductivity_model(8)
    reduced = Reduced(model)
    arguments = reduced.arguments()
    functions = {name: arguments[name] for name in ("fun", "jac", "hessp", "hessp_approx", "comm")}
    assert_right(check_derivatives(**functions, x0=np.cos(np.arange(arguments["x0"].size)) / 10))

    before = dict(model.problem.n_calls)
    result = minimize(**arguments)
    made = {kind: count - before[kind] for kind, count in model.problem.n_calls.items()}
    assert result.success and made["incremental_forward"] == result.nhessp
    reduced.solve(result.x)
    assert model.misfit.cost(reduced.x) < 64 / 2  # the data are fitted to the level of their noise

    settings = hippylib.ReducedSpaceNewtonCG_ParameterList()
    settings["print_level"], settings["rel_tolerance"], settings["max_iter"] = -1, 1e-9, 50
    peer = hippylib.ReducedSpaceNewtonCG(model, settings)
    expected = peer.solve([None, model.prior.mean.copy(), None])[hippylib.PARAMETER].get_local()
    assert peer.converged and result.fun == pytest.approx(peer.final_cost, rel=1e-9)
    assert largest(result.x - expected) < 1e-4 < 0.5 < largest(expected)


def dolfin_adjoint():
    import dolfin as fem
    import ufl.formatting.ufl2unicode

    if "ufl_legacy" not in sys.modules:  # Debian 12 has that package under its older name.
        loaded = {name: module for name, module in sys.modules.items() if name.split(".")[0] == ufl.__name__}
        sys.modules.update({name.replace("ufl", "ufl_legacy", 1): module for name, module in loaded.items()})
    import dolfin_adjoint as adjoint

    from sparse_mnewton import from_pyadjoint

    fem.set_log_level(fem.LogLevel.WARNING)
    # A constant's space has one unknown, and SCOTCH cannot order the empty part that the other rank gets.
    fem.parameters["dof_ordering_library"] = "Boost"

    def control_of_poisson(cells):
        """The least of ½‖u − d‖² + ½α‖m‖² + ½(c − 2)², where −Δu = m and d = sin(πx) sin(πy)."""
        adjoint.set_working_tape(adjoint.Tape())
        V = fem.FunctionSpace(mesh := adjoint.UnitSquareMesh(cells, cells), "P", 1)
        m, u, c, v = adjoint.Function(V), adjoint.Function(V), adjoint.Constant(0.0), fem.TestFunction(V)
        edge = adjoint.DirichletBC(V, 0.0, "on_boundary")
        stiffness = fem.inner(fem.grad(fem.TrialFunction(V)), fem.grad(v)) * fem.dx
        adjoint.solve(stiffness == m * v * fem.dx, u, edge)
        x, y = fem.SpatialCoordinate(mesh)
        d = fem.sin(np.pi * x) * fem.sin(np.pi * y)
        J = adjoint.assemble(((u - d) ** 2 + 1e-3 * m**2 + (c - 2) ** 2) / 2 * fem.dx)
        return adjoint.ReducedFunctional(J, [adjoint.Control(m), adjoint.Control(c)]), d

    counts = []
    for cells in (8, 24):
        functional, d = control_of_poisson(cells)
        result = from_pyadjoint(functional).minimize()
        exact = 2 * np.pi**2 / (1 + 4e-3 * np.pi**4) * d
        assert result.success and float(result.x[1]) == pytest.approx(2)
        assert fem.assemble((result.x[0] - exact) ** 2 * fem.dx) ** 0.5 < 30 / cells**2
        result = from_pyadjoint(control_of_poisson(cells)[0]).minimize(gtol=1e-7)
        counts.append(result.njev + result.nhessp)
    # In the metric's norm, the work to a given gradient is independent of the mesh.
    assert counts[1] <= 1.25 * counts[0], counts

    problem = from_pyadjoint(control_of_poisson(6)[0], bounds=[(0, 10), (None, 1)], riesz_map="H1")
    assert_right(check_derivatives(problem.fun, 1 + problem.x0, jac=problem.jac, hessp=problem.hessp))
    result = problem.minimize()
    assert result.success and result.x[0].vector().max() == 10 and float(result.x[1]) == 1


def dolfinx_adjoint():
    import dolfinx
    import dolfinx_adjoint as adjoint
    import pyadjoint
    import ufl

    from sparse_mnewton import from_pyadjoint

    def control_of_poisson(cells, **options):
        """The least of ½‖u − d‖² + ½α‖m‖², where −Δu = m and d = sin(πx) sin(πy), on a graded mesh."""
        pyadjoint.set_working_tape(pyadjoint.Tape())
        mesh = dolfinx.mesh.create_unit_square(comm, cells, cells)
        mesh.geometry.x[:] = mesh.geometry.x**1.5
        mesh.topology.create_connectivity(1, 2)
        V = dolfinx.fem.functionspace(mesh, ("Lagrange", 1))
        m, u, v = adjoint.Function(V), adjoint.Function(V), ufl.TestFunction(V)
        edge = dolfinx.fem.locate_dofs_topological(V, 1, dolfinx.mesh.exterior_facet_indices(mesh.topology))
        adjoint.LinearProblem(
            ufl.inner(ufl.grad(ufl.TrialFunction(V)), ufl.grad(v)) * ufl.dx,
            m * v * ufl.dx,
            u=u,
            bcs=[dolfinx.fem.dirichletbc(0.0, edge, V)],
            **dict.fromkeys(("petsc_options", "adjoint_petsc_options", "tlm_petsc_options"), DIRECT),
        ).solve()
        x, y = ufl.SpatialCoordinate(mesh)
        d = ufl.sin(np.pi * x) * ufl.sin(np.pi * y)
        J = adjoint.assemble_scalar(((u - d) ** 2 + 1e-3 * m**2) / 2 * ufl.dx)
        return pyadjoint.ReducedFunctional(J, pyadjoint.Control(m, **options)), d

    counts = []
    for cells, options in ((8, {}), (32, {}), (32, {"riesz_map": {"riesz_representation": "L2"}})):
        functional, d = control_of_poisson(cells, **options)
        result = from_pyadjoint(functional).minimize(gtol=1e-7)
        error = dolfinx.fem.form((result.x - 2 * np.pi**2 / (1 + 4e-3 * np.pi**4) * d) ** 2 * ufl.dx)
        assert result.success and comm.allreduce(dolfinx.fem.assemble_scalar(error)) ** 0.5 < 40 / cells**2
        counts.append(result.njev)
    # In the metric's norm, the work to a given gradient is independent of the mesh.
    assert counts[2] == counts[1] <= 1.25 * counts[0] < 30, counts

    problem = from_pyadjoint(control_of_poisson(8)[0])  # Its Hessian is near a multiple of the Riesz map.
    C = problem.covariance(problem.minimize().x)
    H = np.array([problem.hessp(problem.x0, unit) for unit in np.eye(81)])
    assert largest(C.diagonal().x.array) == pytest.approx(np.linalg.inv(H).diagonal().max(), rel=0.02)
    assert C.rank < 40 and [type(each) for each in C.sample(2, seed=0)] == [adjoint.Function] * 2

    problem = from_pyadjoint(control_of_poisson(6)[0], bounds=(0, 10), riesz_map="H1")
    assert_right(check_derivatives(problem.fun, 1 + problem.x0, jac=problem.jac, hessp=problem.hessp))
    result = problem.minimize()
    assert result.success and largest(result.x.x.array) == 10


if __name__ == "__main__":
    globals()[sys.argv[1]]()
    comm.Barrier()
    print("finished")
