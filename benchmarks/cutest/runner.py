"""Run solvers over problems and starts, keeping each result on disk as soon as it is known."""

import ast
import contextlib
import dataclasses
import hashlib
import json
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, as_completed
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any, NamedTuple

from threadpoolctl import threadpool_limits
from tqdm import tqdm

from benchmarks import peers
from benchmarks.sandbox import Sandbox
from sparse_mnewton._tools.scaling.isolation import Aborted, run_isolated

from .collection import load

BUDGET = peers.Budget(work=20_000)
SECONDS, _MEMORY = 30, 4e9  # safety caps on each run


class Job(NamedTuple):
    solver: str  # a key of peers.SOLVERS, with options if any: "mnewton:rule=paper,seed=1"
    problem: str
    start: int


Results = dict[Job, dict[str, Any]]


def parse_solver(label: str) -> tuple[str, dict[str, Any]]:
    name, _, settings = label.partition(":")
    if name not in peers.SOLVERS:
        raise ValueError(f"Unknown solver {name!r}; choose from {', '.join(peers.SOLVERS)}.")
    options: dict[str, Any] = {}
    for setting in filter(None, settings.split(",")):
        key, _, options[key] = setting.partition("=")
        with contextlib.suppress(ValueError, SyntaxError):
            options[key] = ast.literal_eval(options[key])
    return name, options


def _fingerprint(label: str, budget: peers.Budget) -> str:
    """A saved result is stale once the budget changes or, for our solver, any of its source."""
    digest = hashlib.sha256(repr(float(budget.work)).encode())
    if label.startswith("mnewton") and (spec := find_spec("sparse_mnewton")) and spec.origin:
        for path in sorted(Path(spec.origin).parent.rglob("*.py")):
            digest.update(path.read_bytes())
    return digest.hexdigest()[:12]


def _saved(log: Path, fingerprints: dict[str, str]) -> Results:
    results = {}
    for line in log.read_text().splitlines() if log.exists() else ():
        with contextlib.suppress(json.JSONDecodeError):  # a line cut short by a kill
            record = json.loads(line)
            if record["fingerprint"] == fingerprints.get(record["solver"]):
                results[Job(*(record[field] for field in Job._fields))] = record
    return results


def _solve(job: Job, budget: peers.Budget, start_clock: Callable[[], None]) -> peers.Outcome:
    name, options = parse_solver(job.solver)
    peers.SOLVERS[name].load()
    problem = load(job.problem, start=job.start)
    start_clock()
    with threadpool_limits(1):
        return peers.run(name, problem, budget=budget, **options)


def _record(job: Job, budget: peers.Budget, seconds: float) -> dict[str, Any]:
    try:
        return dataclasses.asdict(run_isolated(partial(_solve, job, budget), seconds, _MEMORY, Sandbox))
    except Aborted as failure:
        return {"status": "time" if failure.status == "timeout" else "crash", "message": failure.message}


def run_all(
    jobs: list[Job],
    folder: Path,
    *,
    budget: peers.Budget = BUDGET,
    seconds: float = SECONDS,
    workers: int = 1,
    redo: bool = False,
) -> Results:
    """Return a record for each job, running those that have no fresh one in `folder`."""
    folder.mkdir(parents=True, exist_ok=True)
    log = folder / "runs.jsonl"
    fingerprints = {solver: _fingerprint(solver, budget) for solver in {job.solver for job in jobs}}
    results = {} if redo else _saved(log, fingerprints)
    missing = [job for job in jobs if job not in results]
    with log.open("a") as file, contextlib.ExitStack() as cleanup:
        pool = ThreadPoolExecutor(workers)
        cleanup.callback(pool.shutdown, cancel_futures=True)
        runs = {pool.submit(_record, job, budget, seconds): job for job in missing}
        for run in tqdm(as_completed(runs), total=len(jobs), initial=len(jobs) - len(missing), disable=None):
            job = runs[run]
            results[job] = job._asdict() | run.result() | {"fingerprint": fingerprints[job.solver]}
            file.write("\n" + json.dumps(results[job]))  # the newline first closes any broken line
            file.flush()
    return {job: results[job] for job in jobs}
