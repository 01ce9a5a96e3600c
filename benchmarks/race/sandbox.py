"""A process for each run, working in a scratch folder.

It is forked from a server that has done the slow imports and nothing else, so no thread pool is copied.
"""

import multiprocessing
import os

from sparse_mnewton._scaling.isolation import serve

_PRELOADED = ["benchmarks.race.trial", "cloudpickle", "numba", "pyamg", "skfem"]  # if installed


class Sandbox:
    """A `launch` for `run_isolated`."""

    def __init__(self, folder: str) -> None:
        context = multiprocessing.get_context("forkserver")
        context.set_forkserver_preload(_PRELOADED)
        self._process = context.Process(target=_serve_quietly, args=(folder,))
        self._process.start()
        self.pid, self.kill, self.wait = self._process.pid, self._process.kill, self._process.join

    def poll(self) -> int | None:
        return self._process.exitcode


def _serve_quietly(folder: str) -> None:
    os.chdir(folder)
    os.environ.update(TMPDIR=folder, OMPI_MCA_ess_singleton_isolated="1")  # Open MPI leaves nothing behind
    log = os.open("log", os.O_WRONLY | os.O_CREAT)
    os.dup2(log, 1)
    os.dup2(log, 2)
    serve(folder)
