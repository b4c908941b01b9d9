"""The `kernels` section of `speed.py`: the vector kernels beside the processor's limits."""

import json
import subprocess
from typing import Any

from report import ROOT, number, table, target

STRIDE, ACTIONS = 272, 4  # of the refit in kernel_rates.c


def measured() -> dict[str, dict[str, float]]:
    program = ROOT / "build" / "kernel_rates"
    program.parent.mkdir(exist_ok=True)
    sources = [*(ROOT / "csrc").glob("*.c"), ROOT / "bench" / "kernel_rates.c"]
    flags = ["-O3", "-ffp-contract=off", "-fno-math-errno", f"-I{ROOT}/csrc"]
    subprocess.run(["cc", *flags, *sources, "-lm", "-o", program], check=True)
    return json.loads(subprocess.check_output([program]))


def small_jobs(rates: Any) -> str:
    rows = []
    for name, own in rates.items():
        speedups = [rates["scalar"][kind] / own[kind] for kind in ("norm", "rank_one")]
        # At d = 64 the stored triangle has 2,304 entries, each multiplied and added once.
        share = 2 * 2304 / own["norm"] / own["peak"]
        rows.append([
            name, f"{own['norm']:.0f} ns ({speedups[0]:.1f}×)",
            f"{own['rank_one']:.0f} ns ({speedups[1]:.1f}×)", f"{own['peak']:.1f} GFLOP/s",
            f"{share:.0%}",
        ])  # fmt: skip
    # The targets are for the fastest kernel, which comes last. Those of 3× suppose AVX-512.
    rows[-1][1] += target(speedups[0] >= 3, "3×")
    rows[-1][2] += target(speedups[1] >= 3, "3×")
    rows[-1][4] += target(share >= 0.6, "60%")
    header = ["Kernel", "One norm", "One rank-one update", "Peak rate", "Norm's share of the peak"]
    return table(header, rows)


def refit(rates: Any) -> str:
    bandwidth, rows = max(own["bandwidth"] for own in rates.values()), []
    for name, own in rates.items():
        gram_rate, peak = STRIDE * (STRIDE + 8) / own["gram"], own["short_peak"]
        rows.append([
            name, f"{number(own['sweep'])} ns", f"{2 * STRIDE / own['sweep'] / bandwidth:.0%}",
            f"{2 * (ACTIONS + 1) * STRIDE / own['sweep'] / own['peak']:.0%}",
            f"{number(own['gram'])} ns",
            f"{gram_rate / peak:.0%} of {peak:.0f} GOP/s" if peak else "",
        ])  # fmt: skip
    header = [
        "Kernel", "Sweep, per point", f"Share of the memory's {bandwidth:.0f} GB/s",
        "Share of the peak rate", "Gram matrices, per point", "Share of the peak for 16 bits",
    ]  # fmt: skip
    return table(header, rows)


def kernels() -> str:
    return f"{small_jobs(rates := measured())}\n\n{refit(rates)}"
