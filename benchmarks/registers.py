"""Compiles the fused kernel for named cards, which need not be there, and prints what it takes of their registers."""

from __future__ import annotations

import re
import subprocess
import tempfile
from itertools import product
from pathlib import Path

import triton
from triton.backends.compiler import GPUTarget
from triton.compiler import ASTSource

from carruthers_tomo.projector._fused import BLOCK, OPTIONS
from carruthers_tomo.projector._fused_kernel import walk


def usage(capability: int, real: str, adjoint: bool) -> tuple[int, int]:
    """Return the registers of each thread, and the bytes that it keeps on its stack for want of more."""
    pointers = {"objects": real, "images": real, "surfaces": real, "columns": "i32"}
    pointers |= dict.fromkeys(("starts", "directions", "keys"), "fp64")
    constants = {"ADJOINT": adjoint, "BLOCK": BLOCK}
    types = {name: f"*{kind}" for name, kind in pointers.items()} | dict.fromkeys(constants, "constexpr")
    source = ASTSource(walk, {name: types.get(name, "i32") for name in walk.arg_names}, constants)
    compiled = triton.compile(source, GPUTarget("cuda", capability, 32), OPTIONS)
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "walk.cubin")).write_bytes(compiled.asm["cubin"])
        text = subprocess.check_output([triton.knobs.nvidia.cuobjdump.path, "--dump-resource-usage", path], text=True)
    found = dict(re.findall(r"(REG|STACK|LOCAL):(\d+)", text))
    return int(found["REG"]), int(found["STACK"]) + int(found["LOCAL"])


if __name__ == "__main__":
    for capability, real, adjoint in product((80, 90), ("fp32", "fp64"), (False, True)):
        registers, spilled = usage(capability, real, adjoint)
        direction = "adjoint" if adjoint else "forward"
        print(f"sm_{capability}, {real}, {direction}: {registers} registers, {spilled} bytes spilled")
