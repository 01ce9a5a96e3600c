"""Group the columns of a symmetric pattern so that one product per group shows every entry."""

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array


def star_colouring(pattern: csr_array) -> NDArray[np.intp]:
    """Colour a symmetric pattern with a full diagonal, in two passes over its entries.

    In row i, no two columns share a colour that is at most i's own. So where j's colour is at most
    i's, H[i, j] stands alone in row i of the product with j's group, and symmetry gives H[j, i].
    Higher colours may repeat freely, which is why a dense row, coloured first, costs one colour.
    This is known as a restricted star colouring.
    """
    n = pattern.shape[0]
    starts, columns = pattern.indptr.data, pattern.indices.data  # memoryviews yield plain ints
    colour = [n] * n  # n: not coloured yet
    taken = [0] * n  # for each row, a bit set of the colours that it cannot have a second time
    for j in _dense_rows_first(np.diff(pattern.indptr)).data:
        rows = columns[starts[j] : starts[j + 1]]
        forbidden = 0
        for i in rows:
            forbidden |= taken[i]
        lowest_free = ~forbidden & (forbidden + 1)
        colour[j] = chosen = lowest_free.bit_length() - 1
        taken[j] &= lowest_free - 1
        for i in rows:
            if colour[i] >= chosen:
                taken[i] |= lowest_free
    return np.array(colour, dtype=np.intp)


def _dense_rows_first(lengths: NDArray[np.integer]) -> NDArray[np.intp]:
    """Put unusually long rows first, and keep the rest in the given order, which suits meshes."""
    unusual = lengths > 2 * np.median(lengths)
    return np.argsort(np.where(unusual, -lengths, 0), kind="stable")
