"""What makes a step cheap on an accelerator changes no value, and every family's program lowers for one."""

import re
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxeco.experiments.experiment import Design
from jaxeco.inference import nuts, runtime
from jaxeco.inference.batches import Batch
from jaxeco.inference.effort import first_effort
from jaxeco.inference.packing import packer
from jaxeco.inference.trial import in_lanes
from jaxeco.inference.unrolling import _unrolled, unrolled_on_accelerators
from jaxeco.protocol.registry import BUILT_IN
from tests.examples import module_of


def lowered(function, *arguments, platform="cuda"):
    return jax.jit(function).trace(*arguments).lower(lowering_platforms=(platform,)).as_text()


@pytest.mark.parametrize("precision", runtime.PRECISIONS)
def test_packing_keeps_every_bit(precision):
    tree = np.array([[np.nan, -np.inf], [1e-30, -0.0]]), np.int32([-1, 2**31 - 1]), np.uint32([2**32 - 1, 0])
    tree += (np.array([True, False]), np.zeros((2, 0)))

    def there_and_back(tree):
        pack, unpack = packer(tree)
        return tree, unpack(pack(tree))

    with runtime.computing(precision):
        for before, after in zip(*runtime.run(there_and_back, tree), strict=True):
            assert (before.dtype, before.shape, before.tobytes()) == (after.dtype, after.shape, after.tobytes())


def test_short_scans_are_unrolled_on_an_accelerator_alone():
    slope = jax.grad(lambda x: jax.jit(lambda x: jax.lax.scan(lambda a, b: (jnp.sin(a * b),) * 2, 1.0, x)[1].sum())(x))
    short, call = np.arange(1.0, 7), partial(unrolled_on_accelerators, slope)
    assert "while" not in lowered(call, short)
    assert "while" in lowered(call, short, platform="cpu") and "while" in lowered(call, np.ones(50))
    unrolled = jax.extend.core.jaxpr_as_fun(_unrolled(jax.make_jaxpr(slope)(short))[0])
    np.testing.assert_allclose(jax.jit(unrolled)(short)[0], jax.jit(slope)(short), rtol=1e-5)


def trees(momenta, words, at_once):
    scales = jnp.array([0.3, 1, 6])

    def evaluate(x):
        return nuts.Point(x, -x / scales**2, -0.5 * jnp.sum((x / scales) ** 2), x[0])

    def one(inputs):
        tree = nuts.plant(evaluate(scales), jnp.bool_(True), *inputs, jnp.asarray(0.2), jnp.int32(1023))
        tree = jax.lax.while_loop(lambda tree: ~tree.done, lambda tree: nuts.grow(tree, evaluate, at_once), tree)
        return tree.leaf, tree.chosen.position

    return jax.lax.map(one, (momenta, words))


@pytest.mark.usefixtures("double")
def test_merging_at_once_builds_the_same_trees_as_merging_in_turn():
    generator = np.random.default_rng(0)
    noise = generator.normal(size=(300, 3)), generator.integers(2**32, size=300, dtype=np.uint32)
    (leaves, ends), (same_leaves, same_ends) = (runtime.run(trees, *noise, at_once=each) for each in (False, True))
    assert list(leaves) == list(same_leaves) and leaves.max() > 31 and (leaves & (leaves + 1)).any()
    np.testing.assert_allclose(ends, same_ends)


@pytest.mark.slow
@pytest.mark.parametrize("family", BUILT_IN)
def test_every_family_lowers_for_a_gpu_with_no_call_to_the_host(family):
    """In single precision, which alone could lose bits in a product, or promote a value to double."""
    model = module_of(family).EXAMPLES[0].model
    trial = Design.of(model, None, model.survey_to_simulate(), {}, 128, 0.95, False).trial
    batch = Batch(trial, 0, 0, first_effort(trial.fitted), "gpu", "single", 4, 8)
    with runtime.computing("single"):
        text = lowered(partial(in_lanes, lanes=4), *batch.arguments(np.arange(8, dtype=np.int32)))
    assert not re.search(r"custom_call @\w*(callback|lapack)|stablehlo\.(infeed|outfeed|send|recv)", text)
    assert all("HIGHEST" in line for line in text.splitlines() if "stablehlo.dot_general" in line)
    assert not re.search(r"[<x]f64>", text)
