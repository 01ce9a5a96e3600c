"""Two large solves, with their progress: `python -m examples.demo [n]` from the root of a checkout."""

import resource
import sys

from problems import CATALOGUE
from sparse_mnewton import minimize


def peak_gigabytes() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (
        1e-9 if sys.platform == "darwin" else 1024e-9
    )


def main(n: int = 1_000_000) -> None:
    bratu = CATALOGUE["bratu2d"](n)
    print(f"2-D Bratu, {bratu.x0.size:,} unknowns: a sparse Hessian, factorised by CHOLMOD")
    first = minimize(
        bratu.fun, bratu.x0, jac=bratu.jac, hess=bratu.hess, linear_solver="cholmod", verbose=True
    )
    print(f"{first.timings['total']:.1f} s, peak memory {peak_gigabytes():.2f} GB\n")

    field = CATALOGUE["ginzburg_landau"](n // 4)
    print(f"Ginzburg–Landau, {field.x0.size:,} unknowns: nonconvex, from Hessian products alone")
    second = minimize(field.fun, field.x0, jac=field.jac, hessp=field.hessp, verbose=True)
    print(f"{second.timings['total']:.1f} s")
    if not (first.success and second.success):
        sys.exit("A solve failed.")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
