"""Who runs on which problem, at what size and in what order."""

from dataclasses import dataclass

from problems import CATALOGUE

from ..records import Heat

DEFAULT, PRODUCTS = "mnewton", "mnewton-products"
FIXED = tuple(f"mnewton-{name}" for name in ("cg", "amg", "cholmod", "superlu"))
OURS = (DEFAULT, PRODUCTS, *FIXED)
SCIPY_NEWTON = ("newton-cg", "trust-ncg", "trust-krylov")
MATRIX_FREE = ("cg-descent", "tao-products", *SCIPY_NEWTON, "l-bfgs-b")
MATRIX = ("tao", "tao-hypre", "tao-cholesky", "tao-mumps", "scipy-matrix", "ipopt", "tru")
ENTRANTS = (*OURS, *MATRIX_FREE, *MATRIX, "trust-exact")

# A size at which the best peer needs about a second, and the peers that are likely to be best, overall
# and without a matrix. They run first, so that the others' caps are short.
_LARGE = {
    "bratu2d": (160_000, "tao-hypre tao-products"),
    "bratu3d": (250_000, "tao-products tao"),
    "minimal_surface": (50_000, "tao newton-cg tao-hypre"),
    "p_laplace": (40_000, "tao trust-ncg"),
    "allen_cahn": (30_000, "tao-hypre cg-descent"),
    "ginzburg_landau": (150_000, "trust-ncg"),
    "double_wells": (200_000, "cg-descent"),
    "cosine": (1_000_000, "tao-products"),
    "curly10": (100_000, "tao cg-descent"),
    "rosenbrock_pairs": (250_000, "cg-descent"),
    "noncvxu2": (3000, "newton-cg"),  # at 10,000 it alone would take a third of the race
    "logistic": (30_000, "trust-ncg"),
    "deblurring": (60_000, "cg-descent"),
}
_PDE = {"optimal_control": (20_000, "trust-ncg"), "permeability": (10_000, "trust-ncg")}
_SMALL_SIZES = (20, 250)


@dataclass(frozen=True)
class Event:
    """A problem at one size. `section` is "large", "pde" or "small"; `entrants` is in running order."""

    section: str
    problem: str
    size: int
    entrants: tuple[str, ...]
    seed: int = 0  # moves the start and the constants of a problem from the catalogue

    def key(self, threads: int) -> str:
        return f"{self.section} {self.problem} size={self.size} seed={self.seed} threads={threads}"


Results = dict[Event, Heat]


def course(scale: float = 1.0, seed: int = 0) -> list[Event]:
    """Every event, with the sizes of the large ones multiplied by `scale`."""
    events = []
    with_matrix = [name for name, build in CATALOGUE.items() if build(10).hess is not None]
    for name, (size, favourites) in _LARGE.items():
        field = (*MATRIX_FREE, *MATRIX, *OURS) if name in with_matrix else (*MATRIX_FREE, DEFAULT, PRODUCTS)
        events.append(Event("large", name, max(10, round(scale * size)), _first(favourites, field), seed))
    for name, (size, favourites) in _PDE.items():
        field = (*SCIPY_NEWTON, "l-bfgs-b", "tao-products", DEFAULT)
        events.append(Event("pde", name, max(10, round(scale * size)), _first(favourites, field)))
    small = ("trust-exact", "tru", DEFAULT)
    return events + [Event("small", name, size, small, seed) for name in with_matrix for size in _SMALL_SIZES]


def _first(favourites: str, field: tuple[str, ...]) -> tuple[str, ...]:
    return tuple(dict.fromkeys([*favourites.split(), *field]))
