"""Which problems are run, and from where."""

import copy
import os
import pickle
import zlib
from collections.abc import Callable
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np

from . import s2mpj
from .evaluator import Evaluator

MAX_VARIABLES = 100
MAX_SOURCE_BYTES = 100_000
WRONG_HESSIAN = ("GULF", "HIMMELBB", "HIMMELBF", "MAXLIKA", "WATSON")  # disagrees with its gradient
SPREAD = 0.25
_ROOT = Path(__file__).parents[2]
_CACHE = _ROOT / "results" / "s2mpj"

# S2MPJ's size parameter for each scalable problem. Left out: those that take O(n²) groups or elements to
# state (ARGLINA, HILBERTA, ...), are unbounded (INDEF, FLETCBV3, FLETCHBV), overflow (PENALTY2) or repeat
# another (QUARTC, BROYDNBDLS, and the middle two of every four DIXMAANs). n is near 1,000 where the Hessian
# is dense, or where Newton's method needs O(n) steps.
LARGE: dict[str, int] = {
    name: size
    for size, group in {
        20_000: "ARWHEAD COSINE DIXON3DQ ENGVAL1 POWELLSG TRIDIA",
        10_000: "BROYDN3DLS CYCLIC3LS DQRTIC EDENSCH EG2 LIARWHD NONDIA QING SCHMVETT STRTCHDV "
        "TOINTGSS TQUARTIC",
        5000: "BDQRTIC BRYBND CRAGGLVY CURLY10 FLETBV3M FLETCBV2 FREUROTH MODBEALE MOREBV NONDQUAR OSCIGRAD "
        "SBRYBND SCOSINE SINQUAD SINQUAD2 SPARSQUR SSBRYBND SSCOSINE WOODS",
        3000: "DIXMAANA1 DIXMAAND DIXMAANE1 DIXMAANH DIXMAANI1 DIXMAANL DIXMAANM1 DIXMAANP",
        2000: "CURLY20 CURLY30 SPARSINE",
        1667: "SPMSRTLS",
        1000: "CYCLOOCFLS EXTROSNB FLETCHCR GENHUMPS GENROSE INDEFM NCB20 NCB20B NONCVXU2 NONCVXUN OSCIPATH "
        "PENALTY1 POWER SCURLY10 SCURLY20 SCURLY30 VARDIM VAREIGVL",
        75: "FMINSRF2",
        50: "YATP1CLS YATP1LS YATP2CLS YATP2LS",
        32: "EIGENALS EIGENBLS FMINSURF MSQRTALS MSQRTBLS",
    }.items()
    for name in group.split()
}


# The same for problems with bounds, of which near copies are left out: most of the twelve TORSIONs, and the
# unconstrained problems whose "B" versions only add a wide box.
LARGE_BOUNDED: dict[str, tuple[int, ...]] = {
    name: sizes
    for sizes, group in {
        (10_000,): "MCCORMCK NCVXBQP1 NCVXBQP2 NCVXBQP3 NONSCOMP PENTDI DEGDIAG DEGTRID DEGTRID2",
        (5000,): "BIGGSB1 DIAGIQB DIAGIQE DIAGIQT DIAGPQB DIAGPQE DIAGPQT",
        (5000, 2500, 500): "CHENHARK",
        (5000, 2500): "QUDLIN",
        (1200, 100): "EXPLIN EXPLIN2 EXPQUAD",
        (1001,): "BRATU1D",
        (1000,): "GENROSEB LINVERSE SINEALI",
        (100, 100): "JNLBRNG1 JNLBRNG2 JNLBRNGA JNLBRNGB OBSTCLAE OBSTCLAL OBSTCLBL OBSTCLBM OBSTCLBU",
        (71,): "CLPLATEA CLPLATEB LMINSURF",
        (50,): "NOBNDTOR TORSION1 TORSION2 TORSION4 TORSION6 TORSIONA TORSIONB TORSIOND",
    }.items()
    for name in group.split()
}


def names(bounded: bool = False) -> list[str]:
    """Every unconstrained or `bounded` problem of S2MPJ, at its default size, that is small and well coded.

    Small means at most 100 variables and 100 kB of source, which leaves out the large data fits.
    """
    return sorted(
        name
        for name, n in (s2mpj.bounded() if bounded else s2mpj.unconstrained()).items()
        if n <= MAX_VARIABLES
        and s2mpj.source(name).stat().st_size <= MAX_SOURCE_BYTES
        and name not in WRONG_HESSIAN
    )


@cache
def _evaluator(name: str, *parameters: float) -> Evaluator:
    return stored([name, *parameters], lambda: Evaluator(s2mpj.original(name, *parameters)))


def stored(key: list[Any], extract: Callable[[], Any]) -> Any:
    """S2MPJ takes up to a minute to build a large problem, so what is extracted from it is kept on disk."""
    sources = ("benchmarks/cutest/evaluator.py", "benchmarks/cutest/kernels.py", "problems/sums.py")
    versions = "".join(map(version, ("optiprofiler", "numpy", "scipy"))).encode()
    stamp = zlib.crc32(versions + b"".join((_ROOT / source).read_bytes() for source in sources))
    path = _CACHE / f"{stamp:08x}" / "-".join(map(str, key))
    if path.exists():
        return pickle.loads(path.read_bytes())
    evaluator = extract()
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f"{path.name}.{os.getpid()}")
    draft.write_bytes(pickle.dumps(evaluator))
    draft.replace(path)
    return evaluator


def load(name: str, *parameters: float, start: int = 0) -> Evaluator:
    """Return a problem; `parameters` are S2MPJ's, and mostly set the size.

    Start 0 is the standard one. Any other number seeds a move of each variable by up to 25% of its
    value (by up to 0.25 if that is zero), drawn again while f, g or H is not finite there.
    """
    problem = copy.copy(_evaluator(name, *parameters))
    problem.x0 = problem.x0.copy()
    if start == 0:
        return problem
    random = np.random.default_rng([zlib.crc32(name.encode()), start])
    reach = SPREAD * np.where(problem.x0 == 0, 1.0, abs(problem.x0))
    for _ in range(100):
        x = problem.x0 + reach * random.uniform(-1, 1, reach.size)
        x = x if problem.bounds is None else np.clip(x, *problem.bounds)
        with np.errstate(all="ignore"):
            if all(np.isfinite(part).all() for part in (*problem.fun_and_jac(x), problem.hess(x).data)):
                problem.x0 = x
                return problem
    raise ValueError(f"{name} is not finite anywhere near its standard start.")
