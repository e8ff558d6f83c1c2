"""What the evidence scripts share: steps that are run once, measured commands, and Markdown tables."""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

ROOT = Path(__file__).resolve().parents[1]
JAXECO = (sys.executable, "-m", "jaxeco")
LAUNCHER = """
import resource, subprocess, sys, time
began = time.perf_counter()
status = subprocess.call(sys.argv[1:])
print("\\n", time.perf_counter() - began, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss, end="")
sys.exit(status)
"""
"""A command's peak memory starts at that of the process that began it, so a small one does that."""


def arguments(description: str | None, name: str) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument(
        "--out", type=Path, default=ROOT / "results" / name, help="finished steps here are not run again"
    )
    parser.add_argument(
        "--shared", type=Path, default=ROOT.parent / "shared", help="the folder with data, cases and peers"
    )
    return parser


def once(folder: Path, name: str, step: Callable[[], Any]) -> Any:
    """The step's result, from its file if an earlier run got that far."""
    path = folder / f"{name}.json"
    if not path.exists():
        print(f"running {name}", file=sys.stderr, flush=True)
        folder.mkdir(parents=True, exist_ok=True)
        result = json.dumps(step())
        path.with_suffix(".part").write_text(result)
        path.with_suffix(".part").replace(path)
    return json.loads(path.read_text())


def measure(*command: object, **environment: str) -> dict[str, Any]:
    """Wall seconds, peak memory in MiB and standard output of a command."""
    launch = [sys.executable, "-c", LAUNCHER, *map(str, command)]
    done = subprocess.run(launch, stdout=subprocess.PIPE, text=True, env=os.environ | environment, check=False)
    if done.returncode:
        raise SystemExit(f"failed: {' '.join(map(str, command))}")
    output, _, figures = done.stdout.rpartition("\n")
    wall, peak = map(float, figures.split())
    return {"wall": wall, "memory": peak / (2**20 if sys.platform == "darwin" else 2**10), "output": output}


def run_jaxeco(*flags: object, **environment: str) -> dict[str, Any]:
    """A measured command, with its run.json and, for a fit, its summary and smallest bulk ESS."""
    with tempfile.TemporaryDirectory() as scratch:
        out = Path(scratch, "out")
        result = measure(*JAXECO, *flags, "--quiet", "--out", out, **environment) | json.loads(
            (out / "run.json").read_text()
        )
        if (out / "summary.csv").exists():
            summary = pd.read_csv(out / "summary.csv", index_col="name")
            result |= {"ess": summary.get("ess_bulk", pd.Series()).min(), "summary": summary.head(200).to_dict("index")}
    return result


def markdown(rows: Sequence[Mapping[str, object]]) -> str:
    def text(value: object) -> str:
        if not isinstance(value, float):
            return str(value)
        return "" if pd.isna(value) else f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"

    columns = list(dict.fromkeys(column for row in rows for column in row))
    lines = [columns, ["---"] * len(columns), *([text(row.get(column, "")) for column in columns] for row in rows)]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines) + "\n"
