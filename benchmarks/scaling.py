"""Time and memory against n on a problem of `problems`: python -m benchmarks.scaling bratu2d"""

import argparse
from pathlib import Path
from typing import Any

from problems import CATALOGUE
from sparse_mnewton._tools.scaling import scaling_study

SETTINGS: dict[str, dict[str, Any]] = {
    "default": {},
    "products": {"hess": None},
    "paper": {"rule": "paper"},
    **{name: {"linear_solver": name} for name in ("cholmod", "superlu", "dense", "cg", "amg")},
}


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.scaling", description=__doc__)
    parser.add_argument("problem", nargs="?", default="bratu2d", choices=CATALOGUE)
    parser.add_argument("--sizes", nargs="+", type=float, default=[300, 1e3, 1e4, 1e5, 1e6], metavar="N")
    parser.add_argument("--settings", nargs="+", default=["default"], choices=SETTINGS)
    parser.add_argument("--timeout", type=float, default=300, help="seconds for each solve (default: 300)")
    parser.add_argument("--max-memory", type=float, default=12, help="GB for each run (default: 12)")
    parser.add_argument("--output", type=Path, default=Path("results/scaling"), help="folder for the files")
    options = parser.parse_args(argv)

    options.output.mkdir(parents=True, exist_ok=True)
    stem = options.output / options.problem
    study = scaling_study(
        CATALOGUE[options.problem],
        options.sizes,
        {name: SETTINGS[name] for name in options.settings},
        timeout=options.timeout,
        max_memory=options.max_memory * 1e9,
        csv=stem.with_suffix(".csv"),
    )
    print(f"\n{study}\n")
    stem.with_suffix(".md").write_text(f"{study}\n", encoding="utf-8")
    study.plot(stem.with_suffix(".png"), title=options.problem)
    print(f"Wrote {stem}.csv, .md and .png")


if __name__ == "__main__":
    main()
