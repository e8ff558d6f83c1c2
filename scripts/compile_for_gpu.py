"""Compile what `calibrate --device gpu` would run, for a GPU that need not be there, and count what it would cost.

It needs JAX's CUDA plugin (see docs/scaling.md), and runs nothing, so it gives no timing. With no model file it takes
the first test example of every registered family, in both precisions.
"""

import os

os.environ["JAX_PLATFORMS"] = "cpu"

import sys
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np
from hlo_costs import sampler_costs
from jax.experimental.topologies import get_topology_desc
from jax.sharding import make_single_device_sharding
from measuring import ROOT, arguments, markdown, once

import jaxeco as je
from jaxeco.experiments.engine import Options
from jaxeco.experiments.experiment import Design
from jaxeco.inference import runtime
from jaxeco.inference.batches import DATASETS_A_LANE, Batch
from jaxeco.inference.effort import first_effort
from jaxeco.inference.programs import bytes_in, shape_of
from jaxeco.inference.trial import in_lanes
from jaxeco.protocol.family import Family
from jaxeco.protocol.registry import BUILT_IN


def described_device(target: Path) -> Any:
    try:
        return get_topology_desc(target.stem, "cuda", target_config=target.read_text(), topology="1x1x1").devices[0]
    except (OSError, RuntimeError, NotImplementedError) as error:
        raise SystemExit(f"Cannot describe a GPU from {target}: {error}\nIs JAX's CUDA plugin installed?") from None


def compile_for(device: Any, model: Family, lanes: int, precision: str, hlo: Path | None = None) -> dict[str, Any]:
    """A full chunk of data sets, as an experiment with enough of them takes."""
    trial = Design.of(model, None, model.survey_to_simulate(), {}, Options.draws, 0.95, False).trial
    batch = Batch(trial, 0, 0, first_effort(trial.fitted), "gpu", precision, lanes, lanes * DATASETS_A_LANE)
    with runtime.computing(precision):
        shapes = jax.tree.map(
            lambda leaf: shape_of(leaf).update(sharding=make_single_device_sharding(device)),
            batch.arguments(np.zeros(batch.capacity, np.int32)),
        )
        program = jax.jit(partial(in_lanes, lanes=lanes), keep_unused=True).lower(*shapes).compile()
    text = program.as_text() or ""
    if hlo is not None:
        hlo.parent.mkdir(parents=True, exist_ok=True)
        hlo.write_text(text)
    return {"MiB": bytes_in(program.memory_analysis()) / 2**20, **sampler_costs(text)}


def every_family(device: Any, lanes: int, precisions: list[str], families: list[str], out: Path) -> list[Any]:
    sys.path.insert(0, str(ROOT))
    from tests.examples import module_of

    rows = []
    for family in families:
        for precision in precisions:
            step = partial(compile_for, device, module_of(family).EXAMPLES[0].model, lanes, precision)
            try:
                costs = once(out, f"{family}-{precision}-{lanes}", step)
            except Exception as error:  # The other families are still worth their rows.
                costs = {"Failed": f"{type(error).__name__}: {str(error).splitlines()[0][:80]}"}
            rows.append({"Family": family, "Precision": precision} | costs)
    return rows


if __name__ == "__main__":
    parser = arguments(__doc__, "compiled_for_gpu")
    parser.add_argument("model", nargs="?", type=Path)
    parser.add_argument("--target", type=Path, required=True, help="XLA's description of the device, as text")
    parser.add_argument("--lanes", type=int, default=1024)
    parser.add_argument("--precision", choices=runtime.PRECISIONS)
    parser.add_argument("--hlo", type=Path, help="where to write the compiled text of the model")
    parser.add_argument("--families", nargs="+", choices=BUILT_IN, default=list(BUILT_IN), metavar="FAMILY")
    options = parser.parse_args()
    if options.lanes < 1 or (options.hlo and not options.model):
        parser.error("--lanes must be 1 or more, and --hlo needs a model file")
    gpu = described_device(options.target)
    if options.model:
        precision = options.precision or "double"
        try:
            costs = compile_for(gpu, je.read_model(options.model), options.lanes, precision, options.hlo)
        except je.InputError as refusal:
            raise SystemExit(str(refusal)) from None
        print(f"Memory for {options.lanes:,} lanes: {costs['MiB']:,.0f} MiB\n")
        table = [{"Model": options.model.stem, "Precision": precision} | costs]
    else:
        precisions = [options.precision] if options.precision else list(runtime.PRECISIONS)
        table = every_family(gpu, options.lanes, precisions, options.families, options.out)
    print(markdown(table))
    sys.exit(any("Failed" in row for row in table))
