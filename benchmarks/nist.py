"""Fit NIST's nonlinear regression sets with the default options, and compare with the certified values.

The problems and their first official starts are S2MPJ's. The residual sums of squares are from NIST's
Statistical Reference Datasets. Nelson is left out, as S2MPJ fits another model than NIST.
"""

import argparse
import math
import sys
from typing import Any

from sparse_mnewton import minimize
from sparse_mnewton._tools.scaling.report import markdown

from .cutest import load

CERTIFIED = {
    "BENNETT5": 5.2404744073e-04,
    "BOXBOD": 1.1680088766e03,
    "CHWIRUT1": 2.3844771393e03,
    "CHWIRUT2": 5.1304802941e02,
    "DANIWOOD": 4.3173084083e-03,
    "ECKERLE4": 1.4635887487e-03,
    "ENSO": 7.8853978668e02,
    "GAUSS1": 1.3158222432e03,
    "GAUSS2": 1.2475282092e03,
    "GAUSS3": 1.2444846360e03,
    "HAHN1": 1.5324382854e00,
    "KIRBY2": 3.9050739624e00,
    "LANCZOS1": 1.4307867721e-25,
    "LANCZOS2": 2.2299428125e-11,
    "LANCZOS3": 1.6117193594e-08,
    "MGH09": 3.0750560385e-04,
    "MGH10": 8.7945855171e01,
    "MGH17": 5.4648946975e-05,
    "MISRA1A": 1.2455138894e-01,
    "MISRA1B": 7.5464681533e-02,
    "MISRA1C": 4.0966836971e-02,
    "MISRA1D": 5.6419295283e-02,
    "RAT42": 8.0565229338e00,
    "RAT43": 8.7864049080e03,
    "ROSZMAN1": 4.9484847331e-04,
    "THURBER": 5.6427082397e03,
}
FORMS = ("hess", "hessp", "gradient")
_RTOL, _ATOL = 1e-6, 1e-20  # The second is for Lanczos1, whose residual is rounding.
_SECONDS = 10


def outcome(name: str, form: str) -> str:
    """The word "certified", or else the status and f. A success above that value may be a local minimiser."""
    problem = load(f"{name}LS")
    second: dict[str, Any] = {} if form == "gradient" else {form: getattr(problem, form)}
    result = minimize(problem.fun, problem.x0, jac=problem.jac, max_time=_SECONDS, **second)
    if result.success and math.isclose(result.fun, CERTIFIED[name], rel_tol=_RTOL, abs_tol=_ATOL):
        return "certified"
    return f"{result.status.name} at {result.fun:.4g}"


def main(argv: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.nist", description=__doc__)
    parser.add_argument(
        "--problems", nargs="+", choices=list(CERTIFIED), default=list(CERTIFIED), metavar="NAME"
    )
    rows = [[name, *(outcome(name, form) for form in FORMS)] for name in parser.parse_args(argv).problems]
    totals = [column.count("certified") for column in zip(*rows, strict=True)][1:]
    print(markdown([["set", *FORMS], *rows, ["certified", *totals]]))
    return 0


if __name__ == "__main__":
    sys.exit(main())
