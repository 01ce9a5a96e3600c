"""The checkpoint's file: a ZIP archive with a header in JSON, and each rank's arrays in NumPy's format.

Rank 0 alone touches the file, and holds one other rank's arrays at a time. ZIP's checksums show any damage.
"""

import json
import os
import zipfile
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from ..._base.communicator import Communicator

VERSION = 1
_FORMAT, _HEADER = "sparse_mnewton checkpoint", "run.json"

Header: TypeAlias = dict[str, Any]
Arrays: TypeAlias = dict[str, Any]


def refusal(path: Path, cause: str) -> ValueError:
    return ValueError(
        f"The checkpoint {path} {cause}. It has not been changed. "
        "Delete it, or pass another path, to start afresh."
    )


def write(path: Path, header: Header, arrays: Arrays, comm: Communicator) -> str | None:
    """Collective. Replace the file in one step, or else leave it as it was and return the reason."""
    parts, failure = comm.gathered(arrays), None
    if comm.rank == 0:
        draft = path.with_name(path.name + ".partial")
        try:
            _write(draft, {"format": _FORMAT, "version": VERSION, "ranks": comm.size} | header, parts)
            os.replace(draft, path)
        except OSError as error:
            failure = error.strerror or str(error)
        finally:
            with suppress(OSError):
                draft.unlink()
    for _ in parts:  # The other ranks send here, and rank 0 receives what a failure has left.
        pass
    return comm.scattered(lambda rank: failure)


def _write(path: Path, header: Header, parts: Iterable[Arrays]) -> None:
    with path.open("wb") as file:
        with zipfile.ZipFile(file, "w") as archive:
            archive.writestr(_HEADER, json.dumps(header, default=lambda number: number.item()))
            for rank, arrays in enumerate(parts):
                for name, array in arrays.items():
                    with archive.open(f"{rank}/{name}.npy", "w", force_zip64=True) as member:
                        np.lib.format.write_array(member, np.asarray(array), allow_pickle=False)
        file.flush()
        os.fsync(file.fileno())


def read(path: Path, comm: Communicator) -> tuple[Header, Arrays] | None:
    """Collective. The header and this rank's arrays, or None if there is no file."""
    part = comm.scattered(lambda rank: _part(path, rank, comm.size))
    with comm.together():
        if comm.rank == 0 and path.is_dir():
            raise ValueError(f"The checkpoint {path} is a directory. Pass the path of a file.")
        if isinstance(part, str):
            raise refusal(path, part)
    return part


def _part(path: Path, rank: int, ranks: int) -> tuple[Header, Arrays] | str | None:
    """A string says why the file is of no use."""
    try:
        with zipfile.ZipFile(path) as archive:
            header = json.loads(archive.read(_HEADER))
            if header["format"] != _FORMAT:
                return "is some other file"
            if header["version"] > VERSION:
                return f"has format {header['version']}, which needs a later release of sparse_mnewton"
            if header["ranks"] != ranks:
                return f"was written by {header['ranks']} ranks, and this run has {ranks}"
            names = header["arrays"]
            return header, {name: _array(archive, f"{rank}/{name}.npy") for name in names}
    except FileNotFoundError:
        return None
    except MemoryError:
        return "does not fit in memory"
    except Exception as error:  # Damage can raise nearly anything, in zipfile, json or NumPy.
        return f"is damaged, or is not a checkpoint ({error})"


def _array(archive: zipfile.ZipFile, name: str) -> Any:
    with archive.open(name) as member:
        array = np.lib.format.read_array(member, allow_pickle=False)
        if member.read(1):  # The checksum is tested only at the end of a member.
            raise ValueError(f"{name} is longer than its array")
        return array
