"""Shows that each loop in simd.h compiles to vector instructions, on x86-64 and on ARM."""

import re
import shutil
import subprocess
import sys
from pathlib import Path

HEADER = Path(__file__).parents[1] / "retire" / "_kernel" / "linalg" / "simd.h"
FLAGS = re.findall(r'"(-[Of][^"]+)"', (HEADER.parents[3] / "setup.py").read_text())
ARITHMETIC = "add|sub|mul|min|max|and|cmp|sqrt"
# target: (compiler, the clone's suffix, an instruction on packed numbers)
TARGETS = {
    "AVX-512": ("x86_64-linux-gnu-gcc", ".arch_x86_64_v4", rf"v\w*({ARITHMETIC})\w*p[ds]\s.*%zmm"),
    "AVX2": ("x86_64-linux-gnu-gcc", ".arch_x86_64_v3", rf"v\w*({ARITHMETIC})\w*p[ds]\s.*%ymm"),
    "SSE2": ("x86_64-linux-gnu-gcc", ".default", rf"({ARITHMETIC})\w*p[ds]\s"),
    "NEON": ("aarch64-linux-gnu-gcc", "", r"\sf\w+\s+v\d+\.(2d|4s)"),
}


def main():
    loops, scalar = re.findall(r"RT_LOOP \w+ (rt_\w+)", HEADER.read_text()), 0
    for target, (compiler, suffix, packed) in TARGETS.items():
        if not shutil.which(compiler):
            print(f"{target}: skipped, as {compiler} is not installed")
            continue
        command = [compiler, *FLAGS, "-DRT_LINKAGE=", "-S", "-o", "-", "-x", "c", HEADER]
        assembly = subprocess.run(command, check=True, capture_output=True, text=True).stdout
        bodies = {loop: assembly.split(f"\n{loop}{suffix}:")[1].split(".size")[0] for loop in loops}
        missed = [loop for loop, body in bodies.items() if not re.search(packed, body)]
        print(f"{target}: {len(loops) - len(missed)} of {len(loops)} loops are vectorised", *missed)
        scalar += len(missed)
    return scalar


if __name__ == "__main__":
    sys.exit(main())
