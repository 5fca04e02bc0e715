"""Run the benchmarks and print Markdown tables: python -m experiments.benchmarks [WORKLOAD ...]"""

import importlib.metadata
import json
import sys

from experiments.benchmarks import control, jumps, sde, sweeps, waiting
from experiments.benchmarks.timing import CORES, in_own_process, timed

WORKLOADS = {
    "sweep": sweeps.SEIQR,
    "sweep-bistable": sweeps.BISTABLE,
    "sweep-ages": sweeps.AGE_GROUPS,
    "sde": sde,
    "jumps": jumps,
    "control": control,
}


def measure(workload, contender):
    result, figures = timed(WORKLOADS[workload].CONTENDERS[contender])
    figures["warm"] *= 16 if contender == "SciPy" else 1
    print(json.dumps(figures | {"error": float(WORKLOADS[workload].error(result))}))


def table(workload):
    print(f"\n### {workload}\n\n| | warm (s) | against episim_jax | first call (s) | peak memory (MB) | error |")
    print("|---|--:|--:|--:|--:|--:|")
    ours, has_heyoka = None, False
    for contender in WORKLOADS[workload].CONTENDERS:
        is_heyoka = contender.startswith("heyoka")
        if is_heyoka and has_heyoka:
            continue
        found = in_own_process(workload, contender)
        ours = ours or found
        if is_heyoka and found.get("error", 0) > ours["error"]:
            continue
        has_heyoka |= is_heyoka
        if "failed" in found:
            print(f"| {contender} | not run: {found['failed']} | | | | |")
        else:
            ratio = found["warm"] / ours["warm"]
            print(
                f"| {contender} | {found['warm']:.3g} | {ratio:.3g}× | {found['first']:.1f} | "
                f"{found['memory']:.0f} | {found['error']:.0e} |"
            )


def main(arguments):
    if arguments[:1] == ["--one"]:
        return measure(*arguments[1:])
    known = [*WORKLOADS, *waiting.TABLES]
    if unknown := set(arguments).difference(known):
        sys.exit(f"unknown workload {unknown.pop()}; choose from {', '.join(known)}")
    installed = {d.name.lower(): d.version for d in importlib.metadata.distributions()}
    names = ("jax", "diffrax", "numba", "heyoka", "casadi", "numpy", "scipy")
    print(f"{CORES} cores; " + ", ".join(f"{name} {installed[name]}" for name in names if name in installed))
    for workload in arguments or known:
        waiting.TABLES[workload]() if workload in waiting.TABLES else table(workload)
    return None


main(sys.argv[1:])
