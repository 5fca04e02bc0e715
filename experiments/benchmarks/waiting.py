"""What a user waits for: commands with an empty and a filled cache, and compilation as a model grows."""

import os
import subprocess
import sys
import tempfile
import time

COMMANDS = (
    "analyze seiqr",
    "report seiqr --out report.html",
    "bifurcation sirs-treatment alpha 1e-4 2e-3",
    "bifurcation sir-logistic delta 0.01 0.2",
)
GROWING = """
import sys, time, numpy as np, episim_jax as ep
n = int(sys.argv[1])
model = ep.Model(
    compartments=list("SEIR"), infected=["E", "I"], parameters={"q": 0.4 / n}, initial={"S": 1000, "I": 1},
    definitions={"N": "S + E + I + R"}, strata={"age": {"groups": list(range(n)), "contacts": np.ones((n, n))}},
    flows={"infection": "S -> E: q*S*mix(I/N)", "onset": "E -> I: E/3", "recovery": "I -> R: I/5"},
)
for call in (
    lambda: ep.simulate(model, [0, 100]),
    lambda: float(ep.r0(model)),
    lambda: ep.sweep(model, "peak(sum(I))", grid={"q": [0.3 / n]}, until=100),
):
    times = []
    for _ in range(2):
        began = time.perf_counter(); call(); times.append(time.perf_counter() - began)
    print(f" {times[0] - times[1]:.1f} |", end="")
"""
TEN_MILLION = """
import resource, time, numpy as np, episim_jax as ep
grid = {"h": np.linspace(0.002, 0.02, 4000), "alpha": np.linspace(0, 0.4, 2500)}
began = time.perf_counter()
ep.sweep(ep.load("seiqr"), "final(I)", grid=grid, until=365, store="sweep.zarr")
print(f"| {time.perf_counter() - began:.0f} | {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3:.0f} |")
"""
MILLION_PATHS = """
import resource, time, numpy as np, episim_jax as ep
began = time.perf_counter()
ep.ensemble(ep.load("sir"), np.linspace(0, 200, 101), paths=10**6, method="gillespie")
print(f"| {time.perf_counter() - began:.0f} | {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3:.0f} |")
"""


def python(*arguments, folder):
    environment = os.environ | {"EPISIM_CACHE_DIR": os.path.join(folder, "cache")}
    return subprocess.run(
        [sys.executable, *arguments], cwd=folder, env=environment, check=True, capture_output=True, text=True
    ).stdout


def commands():
    print("\n### waiting\n\n| | first time (s) | after (s) |\n|---|--:|--:|")
    for command in COMMANDS:
        with tempfile.TemporaryDirectory() as folder:
            times = []
            for _ in range(2):
                began = time.perf_counter()
                python("-m", "episim_jax.cli", *command.split(), folder=folder)
                times.append(time.perf_counter() - began)
        print(f"| `episim {command.split(' --')[0]}` | {times[0]:.1f} | {times[1]:.1f} |")


def groups():
    print("\n### groups\n\n| groups | `simulate` (s) | `r0` (s) | `sweep` (s) |\n|--:|--:|--:|--:|")
    with tempfile.TemporaryDirectory() as folder:
        for count in (2, 16, 100):
            print(f"| {count} |" + python("-c", GROWING, str(count), folder=folder))


def memory():
    print("\n### memory\n\n| | time (s) | peak memory (MB) |\n|---|--:|--:|")
    for name, program in {
        "seiqr at ten million points, to a store": TEN_MILLION,
        "a million jump paths at 101 times": MILLION_PATHS,
    }.items():
        with tempfile.TemporaryDirectory() as folder:
            print(f"| {name} " + python("-c", program, folder=folder), end="")


TABLES = {"waiting": commands, "groups": groups, "memory": memory}
