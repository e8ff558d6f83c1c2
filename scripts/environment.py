"""The project's own .venv, made on first use. It needs nothing but Python, on Linux, macOS or Windows."""

import os
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
VENV = ROOT / ".venv"
PROGRAMS = VENV / ("Scripts" if os.name == "nt" else "bin")
PYTHON = PROGRAMS / ("python.exe" if os.name == "nt" else "python")


def run(*command: object) -> None:
    """From the project's root, with the programs of .venv first on the path. A failure ends the script."""
    path = os.pathsep.join([str(PROGRAMS), os.environ.get("PATH", "")])
    try:
        code = subprocess.call([str(part) for part in command], cwd=ROOT, env={**os.environ, "PATH": path})
    except KeyboardInterrupt:
        code = 130
    if code:
        sys.exit(code)


def install(extras: str = "") -> None:
    """Install jaxeco with extras such as "[test]", unless that is done. The variable PYTHON picks the interpreter."""
    python, stamp = os.environ.get("PYTHON", sys.executable), VENV / f"installed{extras}"
    if not PYTHON.exists():
        if subprocess.call([python, "-c", "import sys; sys.exit(sys.version_info < (3, 11))"]):
            sys.exit("jaxeco needs Python 3.11 or later. Run this with one, as in: python3.13 scripts/demo")
        run(python, "-m", "venv", VENV)
    wanted = (ROOT / "pyproject.toml").read_bytes()
    if not (stamp.exists() and stamp.read_bytes() == wanted):
        print("Installing jaxeco in .venv", file=sys.stderr)
        run(PYTHON, "-m", "pip", "install", "--quiet", "--editable", f".{extras}")
        run(PYTHON, "-m", "compileall", "-q", "jaxeco")  # As pip does for an ordinary install.
        stamp.write_bytes(wanted)
