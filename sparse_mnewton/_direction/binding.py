"""What the CHOLMOD solver asks of a Python binding."""

from abc import ABC, abstractmethod
from typing import Literal, TypeAlias

from scipy import sparse

from .cholesky import Factor
from .fill import Indices

Ordering: TypeAlias = Literal["natural", "amd", "default"]  # the last is the better of AMD and METIS


class Analysis(ABC):
    """CHOLMOD's symbolic factor of a symmetric pattern, in canonical CSR and with its whole diagonal.

    CHOLMOD is silently wrong on duplicates and on any other pattern. The caller rules both out.
    """

    has_metis: bool
    copy_bytes: float  # for each entry of the matrix, in the copies that a factorisation makes

    @abstractmethod
    def __init__(self, pattern: sparse.csr_array, ordering: Ordering, simplicial: bool) -> None:
        """Without `simplicial`, CHOLMOD decides whether dense blocks pay."""

    @abstractmethod
    def column_counts(self) -> Indices:
        """The number of entries in each column of the factor."""

    @abstractmethod
    def factorise(self, matrix: sparse.csr_array, beta: float, lasting: bool) -> Factor:
        """The inverse of matrix + beta I, which the next spoils unless it is `lasting`.

        Raises Indefinite or MemoryError, and none of the binding's own exceptions.
        """
