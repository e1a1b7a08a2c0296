"""500 requests a second for 30 s against `mecnet serve` on loopback: python tests/benchmarks/live.py"""

import asyncio
import gc
import subprocess
import sys
import tempfile
import time

import aiohttp
import numpy as np

import mecnet

RATE, SECONDS, LOAD = 500, 30, 0.7
SETS = ["arrivals.process=rounds", f"programs.job.workload.mean={LOAD / RATE * 1e9}"]


async def load(url):
    async def one(session):
        start = time.perf_counter()
        async with session.post(f"{url}/tasks", json={"program": "job"}) as response:
            row = await response.json()
        return time.perf_counter() - start - row["delay"] if response.status == 200 else np.nan

    # The client's own pauses for garbage collection would count against the server.
    gc.disable()
    async with aiohttp.ClientSession(connector=aiohttp.TCPConnector(limit=0)) as session:
        requests, start = [], time.perf_counter()
        for due in np.sort(np.random.default_rng(1).uniform(0, SECONDS, RATE * SECONDS)):
            await asyncio.sleep(max(start + due - time.perf_counter(), 0))
            requests.append(asyncio.create_task(one(session)))
        return np.array([await request for request in requests])


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-m", "mecnet", "serve", "mm1", "--port", "0", "--out", folder]
        with subprocess.Popen(
            command + [f"--set={key}" for key in SETS], stdout=subprocess.PIPE, text=True
        ) as server:
            try:
                excess = asyncio.run(load(server.stdout.readline().strip()))
            finally:
                server.terminate()
        recorded = mecnet.open_result(folder).summary["tasks"]["edge"]
    print(f"sent {len(excess):,}, answered {np.isfinite(excess).sum():,}, recorded {recorded:,}")
    p50, p99, most = np.nanpercentile(np.abs(excess), [50, 99, 100]) * 1e3
    print(f"wall-clock less emulated delay: p50 {p50:.2f} ms, p99 {p99:.2f} ms, most {most:.2f} ms")
