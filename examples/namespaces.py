"""A cluster of four hosts on one Linux machine, each in a network namespace of its own.

    sudo python examples/namespaces.py [--n 30000] [--cut]

One host has the scheduler and the client. Three have a worker each, with its own address and
scratch folder. With --cut, one of them loses its link in mid-factorization. Either way, the
answer is compared with that of threads. It needs root and iproute2. The hosts have no route out,
this machine's own network is not touched, and all is removed at the end.
"""

import argparse
import os
import shutil
import signal
import subprocess
import sys
import tempfile
import threading
import time
from contextlib import ExitStack, suppress
from pathlib import Path

import numpy as np
from distributed import Client

import h2dask

WORKERS, SCHEDULER = (2, 3, 4), "tcp://10.77.0.1:8786"  # host k has the address 10.77.0.k
QUIET = ["--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
IMPATIENT = {f"DASK_DISTRIBUTED__COMM__TIMEOUTS__{name}": "15s" for name in ("TCP", "CONNECT")}


def ip(command: str) -> None:
    subprocess.run(["ip", *command.split()], check=True)


def make_hosts(stack: ExitStack) -> dict[int, str]:
    """Namespaces by host number, joined by a bridge in the first."""
    hosts = {k: f"h2dask-{os.getpid()}-{k}" for k in (1, *WORKERS)}
    for name in hosts.values():
        ip(f"netns add {name}")
        stack.callback(ip, f"netns delete {name}")
        ip(f"-n {name} link set lo up")
    ip(f"-n {hosts[1]} link add eth0 type bridge")
    for k in WORKERS:
        ip(f"-n {hosts[1]} link add port{k} type veth peer name eth0 netns {hosts[k]}")
        ip(f"-n {hosts[1]} link set port{k} master eth0 up")
    for k, name in hosts.items():
        ip(f"-n {name} address add 10.77.0.{k}/24 dev eth0")
        ip(f"-n {name} link set eth0 up")
    return hosts


def start(stack: ExitStack, host: str, *arguments: str, **options) -> subprocess.Popen:
    """Python on a host. It ends with the stack, and so do its children."""
    command = ["ip", "netns", "exec", host, sys.executable, *arguments]
    process = subprocess.Popen(
        command, env=os.environ | IMPATIENT, start_new_session=True, **options
    )

    def stop() -> None:
        with suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
        process.wait()

    stack.callback(stop)
    return process


def run_hosts() -> int:
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        hosts, log = make_hosts(stack), stack.enter_context(open(folder / "log", "w"))
        for k, name in hosts.items():
            role = ["scheduler", "--port", "8786"]
            if k in WORKERS:
                role = ["worker", SCHEDULER, "--nthreads", "1", "--no-nanny"]
                role += ["--local-directory", str(folder / f"scratch-{k}")]
            command = ["-m", "dask", *role, "--host", f"10.77.0.{k}", *QUIET]
            start(stack, name, *command, stdout=log, stderr=log)
        status = start(stack, hosts[1], __file__, *sys.argv[1:], "--as-client").wait()
        if status:
            print((folder / "log").read_text()[-5000:], file=sys.stderr)
        return status


def cut_off(client: Client, k: int, ended: threading.Event) -> None:
    """Take host k's link down as soon as it is seen to eliminate."""
    (worker,) = (address for address in client.nthreads() if f"//10.77.0.{k}:" in address)
    while not ended.wait(0.01):
        if any("eliminate" in str(key) for key in client.processing([worker])[worker]):
            ip(f"link set port{k} down")
            print(f"cut off {worker}", flush=True)
            return


def run_client(n: int, cut: bool) -> int:
    rng = np.random.default_rng(0)
    points, b = rng.random((n, 2)), rng.standard_normal(n)

    def solve(scheduler: Client | str) -> np.ndarray:
        kernel = h2dask.kernels.Exponential(0.1)
        A = h2dask.from_kernel(points, kernel, nugget=1e-2, scheduler=scheduler)
        return h2dask.factorize(A, scheduler=scheduler).solve(b)

    expected, ended = solve("threads"), threading.Event()
    with Client(SCHEDULER, timeout=120) as client:
        client.wait_for_workers(len(WORKERS), timeout=120)
        print("workers:", *client.nthreads(), flush=True)
        if cut:
            threading.Thread(target=cut_off, args=(client, WORKERS[1], ended), daemon=True).start()
        began, x = time.perf_counter(), solve(client)
        ended.set()
        seconds, left = time.perf_counter() - began, len(client.nthreads())
    difference = np.linalg.norm(x - expected) / np.linalg.norm(expected)
    print(f"solved in {seconds:.1f} s, with {left} workers left")
    print(f"relative difference from the answer on threads: {difference:.1e}")
    if cut and left == len(WORKERS):
        sys.exit("no host was lost; raise --n, so that each has work to do")
    return int(not difference < 1e-12)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--n", type=int, default=30_000)
    parser.add_argument("--cut", action="store_true", help="cut one host off midway")
    parser.add_argument("--as-client", action="store_true", help=argparse.SUPPRESS)
    o = parser.parse_args()
    if sys.platform != "linux" or os.geteuid() or not shutil.which("ip"):
        sys.exit("this example makes network namespaces, which needs Linux, root and iproute2")
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(143))  # so that the hosts are removed
    sys.exit(run_client(o.n, o.cut) if o.as_client else run_hosts())
