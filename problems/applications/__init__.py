"""Problems as their fields pose them. ``APPLICATIONS[name](n, seed)`` has about n unknowns."""

from collections.abc import Callable

from ..problem import Application
from .bundle_adjustment import bundle_adjustment
from .contact import contact
from .hyperelasticity import hyperelasticity
from .inversion import inversion
from .lennard_jones import lennard_jones
from .mixed_model import mixed_model
from .parametrisation import parametrisation
from .pose_graph import pose_graph

APPLICATIONS: dict[str, Callable[[int, int], Application]] = {
    build.__name__: build
    for build in (
        pose_graph,
        bundle_adjustment,
        parametrisation,
        hyperelasticity,
        contact,
        lennard_jones,
        mixed_model,
        inversion,
    )
}
