"""A peer's side of a job: arrays in, arrays out. It needs only NumPy."""

import re
import sys
import time
from pathlib import Path

import numpy as np


def peak_gigabytes():
    """Return this process's peak memory. Unlike `getrusage`, Linux's counter does not inherit the parent's."""
    return int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1]) * 1024 / 1e9


def serve(*jobs):
    """Run the job named on the command line, and save what it returns with its time and memory."""
    name, folder = sys.argv[1], Path(sys.argv[2])
    arrays = dict(np.load(folder / "in.npz"))
    start, cpu_start = time.perf_counter(), time.process_time()
    found = {job.__name__: job for job in jobs}[name](**arrays)
    clocks = {"seconds": time.perf_counter() - start, "cpu_seconds": time.process_time() - cpu_start}
    np.savez(folder / "out.npz", **{**clocks, "gigabytes": peak_gigabytes(), **found})
