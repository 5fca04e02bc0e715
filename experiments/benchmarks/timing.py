"""Each contender runs in a process of its own, so that its first call and peak memory are its own too."""

import json
import os
import resource
import subprocess
import sys
import time

CORES = len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count()


def timed(prepare, seconds=3.0):
    """`prepare()` returns the function to time. The first call includes that set-up and any compilation."""
    began = time.perf_counter()
    run = prepare()
    result = run()
    first, times = time.perf_counter() - began, []
    while len(times) < 3 or (sum(times) < seconds and len(times) < 40):
        began = time.perf_counter()
        run()
        times.append(time.perf_counter() - began)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)
    return result, {"first": first, "warm": sorted(times)[len(times) // 2], "memory": peak}


def in_own_process(workload, contender):
    command = [sys.executable, "-m", "experiments.benchmarks", "--one", workload, contender]
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    if done.returncode:
        return {"failed": done.stderr.strip().splitlines()[-1]}
    return json.loads(done.stdout.splitlines()[-1])
