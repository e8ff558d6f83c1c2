"""The `jaxeco` command. Each command imports what it needs, so that `--help` starts no JAX."""

import gc
import os
import sys
from importlib.metadata import version
from importlib.util import find_spec

from jaxeco.errors import InputError
from jaxeco.progress import escape_what_cannot_be_shown
from jaxeco.xla_flags import request_fused_loops

REFUSED, INTERRUPTED = 2, 130
OBJECTS_BETWEEN_COLLECTIONS = 50_000
"""Importing and tracing make many lasting objects, which Python would otherwise search for garbage again and again."""
LAST_XARRAY_TO_HIDE_FROM = (2026, 9)
"""Later ones may take a hidden module for one that is loaded."""
OBJECTS_OF_IMPORTS = 700_000
SECONDS_A_THREAD_WAITS = 0.0005
"""A thread that is back from a short call of compiled code would wait ten times as long for the interpreter."""


def _after_a_collection(phase: str, _: object) -> None:
    if phase == "stop" and gc.get_threshold()[0] == OBJECTS_OF_IMPORTS:
        gc.freeze()
        gc.set_threshold(OBJECTS_BETWEEN_COLLECTIONS)


def _needless_modules() -> list[str]:
    """Wherever dask is installed an older xarray imports it, which takes as long as importing JAX."""
    is_wanted = "xarray" in sys.modules or any(word.startswith("--scheduler") for word in sys.argv)
    if is_wanted or "dask" in sys.modules or find_spec("dask") is None:
        return []
    is_older = tuple(map(int, version("xarray").split(".")[:2])) <= LAST_XARRAY_TO_HIDE_FROM
    return [name for name in ("dask", "distributed") if is_older and name not in sys.modules]


def main() -> None:
    gc.set_threshold(OBJECTS_OF_IMPORTS)
    gc.callbacks.append(_after_a_collection)
    sys.setswitchinterval(SECONDS_A_THREAD_WAITS)
    os.environ.setdefault("JAX_CPU_ENABLE_ASYNC_DISPATCH", "false")
    escape_what_cannot_be_shown()
    hidden = _needless_modules()
    sys.modules.update(dict.fromkeys(hidden))  # type: ignore[arg-type]
    from jaxeco.cli.commands import app

    request_fused_loops()
    try:
        app(prog_name="jaxeco")
    except InputError as error:
        print(f"jaxeco: {error}", file=sys.stderr)
        sys.exit(REFUSED)
    except SystemExit as leaving:
        if leaving.code == INTERRUPTED:
            # Compiled code cannot be stopped, and a normal exit would wait for it or crash beside it.
            print("jaxeco: interrupted. An experiment resumes when you run the same command again.", file=sys.stderr)
            sys.stdout.flush()
            os._exit(INTERRUPTED)
        raise
    finally:
        for name in hidden:
            del sys.modules[name]
        gc.freeze()  # Python's last collection would go through all that was imported.
