"""Run solvers over problems and starts, keeping each result on disk as soon as it is known."""

import ast
import contextlib
import dataclasses
import hashlib
import json
import tempfile
from importlib.util import find_spec
from pathlib import Path
from typing import Any, NamedTuple

from threadpoolctl import threadpool_limits
from tqdm import tqdm

from benchmarks import peers

from .collection import load
from .isolation import Caps, isolated

BUDGET = peers.Budget(work=20_000)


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


def _solve(job: Job, budget: peers.Budget) -> peers.Outcome:
    name, options = parse_solver(job.solver)
    return peers.run(name, load(job.problem, start=job.start), budget=budget, **options)


def _warm_up(jobs: list[Job]) -> None:
    """Do in the parent what every child would repeat: imports, and setting up the problems."""
    for problem in {job.problem for job in jobs}:
        load(problem)
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        for solver in {job.solver for job in jobs}:
            _solve(Job(solver, "LUKSAN21LS", 0), peers.Budget(work=200))


def run_all(
    jobs: list[Job],
    folder: Path,
    *,
    budget: peers.Budget = BUDGET,
    caps: Caps = Caps(),  # noqa: B008 (frozen)
    workers: int = 1,
    redo: bool = False,
) -> Results:
    """Return a record for each job, running those that have no fresh one in `folder`."""
    folder.mkdir(parents=True, exist_ok=True)
    log = folder / "runs.jsonl"
    fingerprints = {solver: _fingerprint(solver, budget) for solver in {job.solver for job in jobs}}
    results = {} if redo else _saved(log, fingerprints)
    missing = [job for job in jobs if job not in results]
    _warm_up(missing)
    with (
        threadpool_limits(1),
        log.open("a") as file,
        contextlib.closing(isolated(lambda job: _solve(job, budget), missing, workers, caps)) as runs,
    ):
        for job, outcome in tqdm(runs, total=len(jobs), initial=len(jobs) - len(missing), disable=None):
            results[job] = (
                job._asdict() | dataclasses.asdict(outcome) | {"fingerprint": fingerprints[job.solver]}
            )
            file.write("\n" + json.dumps(results[job]))  # the newline first closes any broken line
            file.flush()
    return {job: results[job] for job in jobs}
