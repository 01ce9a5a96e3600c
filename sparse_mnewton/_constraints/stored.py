"""What a checkpoint holds of a constrained run, beside what it holds of any."""

from dataclasses import replace

import numpy as np

from .._method.checkpoint.archive import Arrays, Header
from .._method.checkpoint.contents import numbers_of, with_numbers
from .iterate import Iterate, Site
from .state import WARMEST, State, begin, with_model

_VECTORS = "s", "y", "distances", "z"
_SAME = 1e-4  # The rows may differ from their saved values by this fraction of their sizes.


def encode(state: State) -> tuple[Header, Arrays]:
    arrays = {name: getattr(state.now, name) for name in _VECTORS}
    arrays |= {"values": state.now.site.values, "weights": state.filter.weights}
    if (model := state.model) and model.pairs:
        arrays["pairs"] = np.array(model.pairs)
    sigma = state.model and state.model.sigma
    return {"state": numbers_of(state), "sigma": sigma}, arrays


def decode(site: Site, header: Header, arrays: Arrays) -> State | None:
    """The saved state at that site, or None if the constraints have changed."""
    if not (abs(site.values - arrays["values"]) <= _SAME * site.row_sizes).all():
        return None
    fresh = with_model(begin(site, WARMEST))
    if site.program.space.comm.any(arrays["z"].shape != fresh.now.z.shape):
        return None
    state = with_numbers(fresh, header["state"])
    if (model := fresh.model) and "pairs" in arrays:
        model.pairs.extend(map(tuple, arrays["pairs"]))
        model.sigma = header["sigma"]
        model.rebuild()
    return replace(
        state,
        now=Iterate(site, *(arrays[name] for name in _VECTORS)),
        filter=replace(state.filter, weights=arrays["weights"]),
        is_quasi_newton=state.is_quasi_newton and model is not None,
        nit=len(header["history"]),
    )
