"""What a function would cost on an A100, from XLA's own compilation for one. No card is needed, and nothing is run.

Launches and working memory are the compiler's figures. Traffic assumes that each kernel reads its operands and writes
its results once, with no cache. A kernel takes the longer of a launch and its traffic, and a conditional takes its
costlier branch. That time is a model, never a measurement: it leaves out arithmetic, compilation and the host.
"""

import math
import re
from collections import Counter
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jax.experimental import topologies

LAUNCH_SECONDS, SYNC_SECONDS, BYTES_A_SECOND = 5e-6, 20e-6, 1e12  # half of the card's stated bandwidth
OPEN_LOOP_TRIPS = 8  # assumed of a loop that runs until it converges

A100 = """
gpu_device_info {
  threads_per_block_limit: 1024 threads_per_warp: 32 threads_per_core_limit: 2048 core_count: 108 fpus_per_core: 64
  shared_memory_per_block: 49152 shared_memory_per_block_optin: 166912 shared_memory_per_core: 167936
  block_dim_limit_x: 2147483647 block_dim_limit_y: 65535 block_dim_limit_z: 65535
  registers_per_core_limit: 65536 registers_per_block_limit: 65536 clock_rate_ghz: 1.41
  memory_bandwidth: 2039040000000 l2_cache_size: 41943040 device_memory_size: 85100068864
  cuda_compute_capability { major: 8 }
}
platform_name: "CUDA" dnn_version_info { major: 9 minor: 8 } device_description_str: "A100"
"""
FREE = {"parameter", "constant", "tuple", "get-tuple-element", "bitcast", "after-all", "opt-barrier"}
PARTIAL_READS, IN_PLACE = {"slice", "dynamic-slice", "gather"}, {"dynamic-update-slice": 1, "scatter": 2}


class Cost(NamedTuple):
    launches: int
    syncs: int  # waits of the host for a loop's condition
    traffic: int  # bytes
    memory: int  # bytes
    seconds: float
    atomic_scatters: int  # whose order of addition, and so whose last bits, may vary between runs


class Instruction(NamedTuple):
    op: str
    size: int
    operands: list[str]
    text: str


Computation = dict[str, Instruction]


def compiled(function: Callable[..., object], *shapes: object) -> jax.stages.Compiled:
    card = topologies.get_topology_desc("a100", "cuda", target_config=A100, topology="1x1x1").devices[0]
    on_card = jax.sharding.SingleDeviceSharding(card)
    arguments = jax.tree.map(
        lambda x: jax.ShapeDtypeStruct(np.shape(x), jax.numpy.result_type(x), sharding=on_card), shapes
    )
    return jax.jit(function).lower(*arguments).compile()


def cost(function: Callable[..., object], *shapes: object) -> Cost:
    """`shapes` are trees of arrays, or of their shapes and types."""
    program = compiled(function, *shapes)
    computations = parse(program.as_text())
    total = walk(computations, "ENTRY")
    scatters = [it for body in computations.values() for it in body.values() if it.op == "scatter"]
    return Cost(
        total["launches"],
        total["syncs"],
        total["traffic"],
        program.memory_analysis().temp_size_in_bytes,
        total["seconds"] + SYNC_SECONDS * total["syncs"],
        sum("unique_indices=true" not in it.text for it in scatters),
    )


def parse(text: str) -> dict[str, Computation]:
    computations: dict[str, Computation] = {}
    for line in text.splitlines():
        if found := re.match(r"(ENTRY )?%([\w.\-]+) \(.*\{$", line):
            body = computations["ENTRY" if found[1] else found[2]] = {}
        elif found := re.match(r"\s+(?:ROOT )?%([\w.\-]+) = (.*?) ([a-z][a-z\-]*)\(([^)]*)", line):
            body[found[1]] = Instruction(found[3], size(found[2]), re.findall(r"%([\w.\-]+)", found[4]), line)
    return computations


def size(shapes: str) -> int:
    arrays = re.findall(r"\b(?:pred|[a-z]+(\d+))\[([\d,]*)\]", shapes)
    return sum(int(bits or 8) // 8 * math.prod(map(int, re.findall(r"\d+", axes))) for bits, axes in arrays)


def walk(computations: dict[str, Computation], name: str) -> Counter:
    total, body = Counter(), computations[name]

    def add(callee: str, times: int) -> None:
        total.update({key: value * times for key, value in walk(computations, callee).items()})

    for it in body.values():
        named = dict(re.findall(r"(body|condition|to_apply|calls)=%([\w.\-]+)", it.text))
        if it.op == "while":
            known = re.search(r'"known_trip_count":\{"n":"(\d+)"', it.text)
            add(named["body"], int(known[1]) if known else OPEN_LOOP_TRIPS)
            if not known:
                add(named["condition"], OPEN_LOOP_TRIPS + 1)
                total["syncs"] += OPEN_LOOP_TRIPS + 1
        elif it.op == "conditional":
            listed = re.findall(r"(?:branch|true|false)_computations?=(\{.*?\}|%[\w.\-]+)", it.text)
            branches = re.findall(r"%([\w.\-]+)", " ".join(listed))
            add(max(branches, key=lambda branch: walk(computations, branch)["seconds"]), 1)
            total["syncs"] += 1
        elif it.op in ("call", "async-start"):
            add(named.get("to_apply") or named["calls"], 1)
        elif it.op not in FREE and not it.op.endswith("-done"):
            plain = it.size + sum(body[operand].size for operand in it.operands)
            moved = fused_traffic(computations[named["calls"]]) if it.op == "fusion" else plain
            total.update(launches=1, traffic=moved, seconds=max(LAUNCH_SECONDS, moved / BYTES_A_SECOND))
    return total


def fused_traffic(body: Computation) -> int:
    def read(name: str) -> int:
        users = {user: it for user, it in body.items() if name in it.operands}
        return min(body[name].size, sum(read_by(name, user, it) for user, it in users.items()))

    def read_by(name: str, user: str, it: Instruction) -> int:
        if it.op == "bitcast":
            return read(user)
        if it.operands[0] == name and it.op in IN_PLACE:
            return body[it.operands[2]].size if it.op == "scatter" else 0
        return it.size if it.operands[0] == name and it.op in PARTIAL_READS else body[name].size

    def written(it: Instruction) -> int:
        if it.op in ("tuple", "bitcast"):
            return sum(written(body[operand]) for operand in it.operands)
        return body[it.operands[IN_PLACE[it.op]]].size if it.op in IN_PLACE else it.size

    *_, root = body.values()
    return written(root) + sum(read(name) for name, it in body.items() if it.op == "parameter")
