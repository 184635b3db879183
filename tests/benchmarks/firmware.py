"""Sizes of the exported C on a Cortex-M4, and how far single precision strays from double.

python tests/benchmarks/firmware.py            needs arm-none-eabi-gcc (Debian's gcc-arm-none-eabi) and cc
python tests/benchmarks/firmware.py --double   gives the sizes in double precision
python tests/benchmarks/firmware.py --long     also takes 10⁹ steps of one scheme for real, in some minutes
"""

import re
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from bdseek import diagrams

DT = 0.01
CHIP = ["-mcpu=cortex-m4", "-mfloat-abi=hard", "-mfpu=fpv4-sp-d16", "-Os", "-fno-math-errno"]
SCHEMES = {
    "classic": lambda n: diagrams.classic(None, theta0=np.zeros(n), amplitude=0.1, gain=0.02),
    "full_newton": lambda n: diagrams.full_newton(None, theta0=np.zeros(n), max_rate=1.5, rate=0.05 / n**2),
    "adaptive_newton": lambda n: diagrams.adaptive_newton(None, theta0=np.zeros(n), max_rate=1.5, dt=DT),
}
ROWS = [(name, n) for name in SCHEMES for n in (2, 4, 20)]
FLOAT_ROUTINES = re.compile(r"mem\w+|\w+f|__aeabi_(u?ldivmod|f2u?lz)")

LONG_RUN = r"""
#include <math.h>
#include <stdio.h>
#include "narrow.h"
#include "wide.h"
static double cost(double a, double b) { return (a - 1) * (a - 1) + 2 * (b + 1) * (b + 1); }
int main(void) {
  static struct bdseek_narrow narrow;
  static struct bdseek_wide wide;
  const float *one = narrow_theta(&narrow);
  const double *two = wide_theta(&wide);
  double gap = 0;
  narrow_init(&narrow);
  wide_init(&wide);
  for (long step = 0; step < 1000000000; ++step) {
    narrow_step(&narrow, (float)cost(one[0], one[1]));
    wide_step(&wide, cost(two[0], two[1]));
    gap = fmax(gap, fmax(fabs(one[0] - two[0]), fabs(one[1] - two[1])));
  }
  printf("classic, %llu steps: theta in single precision stays within %.2g of double\n", narrow.steps, gap);
}
"""


def sizes(diagram, precision, folder):
    """Return the bytes of code and constants, of the struct, and at most of the stack. libm is not counted."""
    source, _ = diagrams.export_c(diagram, DT, folder, precision=precision)
    with source.open("a") as file:
        file.write("struct bdseek_seeker one;\n")
    subprocess.run(["arm-none-eabi-gcc", *CHIP, "-fcallgraph-info=su", "-c", source], cwd=folder, check=True)
    needed = subprocess.check_output(["arm-none-eabi-nm", "-uj", "seeker.o"], cwd=folder, text=True).split()
    assert precision == "double" or all(map(FLOAT_ROUTINES.fullmatch, needed)), needed
    listing = subprocess.check_output(["arm-none-eabi-size", "seeker.o"], cwd=folder, text=True)
    code, _, state = map(int, listing.splitlines()[1].split()[:3])
    graph = (folder / "seeker.ci").read_text()
    frames = {name: int(size) for name, size in re.findall(r'title: "([^"]+)"[^}]*?(\d+) bytes', graph)}
    calls = re.findall(r'sourcename: "([^"]+)" targetname: "([^"]+)"', graph)
    calls += [("__indirect_call", name) for name in frames if name.endswith(":core_next")]

    def depth(name):
        return frames.get(name, 0) + max(
            (depth(callee) for caller, callee in calls if caller == name), default=0
        )

    return code, state, depth("seeker_step")


def main(folder):
    print("| Scheme | Parameters | Code, kB | State, kB | Stack, kB |\n|---|---|---|---|---|")
    for name, n in ROWS:
        found = sizes(SCHEMES[name](n), "double" if "--double" in sys.argv else "single", folder)
        print(f"| `{name}` | {n} | {' | '.join(f'{size / 1000:,.1f}' for size in found)} |", flush=True)
    if "--long" in sys.argv:
        for name, precision in (("narrow", "single"), ("wide", "double")):
            diagrams.export_c(SCHEMES["classic"](2), DT, folder, name=name, precision=precision)
        (folder / "main.c").write_text(LONG_RUN)
        subprocess.run(
            ["cc", "-O2", "main.c", "narrow.c", "wide.c", "-lm", "-o", "run"], cwd=folder, check=True
        )
        subprocess.run([folder / "run"], check=True)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch))
