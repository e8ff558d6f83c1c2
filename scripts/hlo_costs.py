"""The launches and waits of the sampler, read from the text that XLA compiled for a GPU.

A launch is a kernel, a copy or a library call. A wait is a branch, or a test of a loop of unknown length: the host must
stop until the device has told it which way to go. Such a loop's body is counted once, and a branch by its dearest arm.
"""

import re
from collections.abc import Iterator
from functools import cache
from typing import NamedTuple

NO_KERNEL = ("parameter", "constant", "tuple", "get-tuple-element", "bitcast", "after-all", "opt-barrier")


class Instruction(NamedTuple):
    kind: str
    calls: list[str]
    repeats: int | None


def computations(text: str) -> dict[str, list[Instruction]]:
    found: dict[str, list[Instruction]] = {}
    current: list[Instruction] = []
    for line in text.splitlines():
        if line.endswith("{") and not line.startswith(" "):
            current = found["ENTRY" if line.startswith("ENTRY") else line.split()[0].lstrip("%")] = []
        elif kind := re.search(r"[\]})] ([a-z][a-z-]*)\(", line.partition(" = ")[2]):
            named = re.findall(r"(?:body|_computation|to_apply)=%[\w.-]+|branch_computations=\{[^}]*\}", line)
            repeats = re.search(r"known_trip_count\D+(\d+)", line)
            calls = re.findall(r"%([\w.-]+)", " ".join(named))
            current.append(Instruction(kind[1], calls, int(repeats[1]) if repeats else None))
    return found


def sampler_costs(text: str) -> dict[str, int]:
    """For one leapfrog, and for a whole round: its steps, its noise, and a service that renews and refills."""
    program = computations(text)

    @cache
    def cost(name: str) -> tuple[int, int]:
        launches = waits = 0
        for kind, calls, repeats in program[name]:
            if kind in ("while", "conditional", "call"):
                inner, times = max(map(cost, calls)), repeats or 1
                launches += times * inner[0]
                waits += times * inner[1] + (kind != "call" and repeats is None)
            else:
                launches += kind not in NO_KERNEL
        return launches, waits

    def loops(name: str) -> Iterator[tuple[str, int | None]]:
        return ((each.calls[0], each.repeats) for each in program[name] if each.kind == "while")

    sampler = max((body for body, repeats in loops("ENTRY") if repeats is None), key=cost)
    step, steps = max(loops(sampler), key=lambda loop: cost(loop[0])[0] * (loop[1] or 0))
    return {
        "Launches a step": cost(step)[0],
        "Waits a step": cost(step)[1],
        "Steps a round": steps or 1,
        "Launches a round": cost(sampler)[0],
        "Waits a round": cost(sampler)[1] + 1,
    }
