"""Starts real processes as the ranks of one run. They talk over the loopback address."""

import multiprocessing
import os
import pickle
import signal
import socket
import sys
import tempfile
import time
import traceback
import warnings
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import pytest
import torch
import torch.distributed as dist

LOOPBACK = {"MASTER_ADDR": "127.0.0.1", "GLOO_SOCKET_IFNAME": "lo", "CUDA_VISIBLE_DEVICES": ""}
PATIENCE = 120  # seconds, after which a rank counts as hung

on_linux = pytest.mark.skipif(sys.platform != "linux", reason="forks after importing torch")


class Outcome(NamedTuple):
    code: int | None  # minus the signal that ended it; None if it was still there
    value: Any = None
    error: str = ""


def rank():
    return int(os.environ.get("RANK", 0))


def _forbid_pickles():
    """No rank in any test may unpickle. Checkpoints are read by torch's `weights_only` reader."""

    def refuse(*args, **kwargs):
        pytest.fail("a rank used a pickle")

    def unless_compiling(usual, *args, **kwargs):  # the compiler pickles its cache on disk
        is_compiler = sys._getframe(1).f_globals["__name__"].startswith("torch._")
        return usual(*args, **kwargs) if is_compiler else refuse()

    pickle.load, pickle.loads = (partial(unless_compiling, f) for f in (pickle.load, pickle.loads))
    for module in (dist, dist.distributed_c10d):
        for name in dir(module):
            if name.endswith(("_object", "_object_list", "_unpickler")):
                setattr(module, name, refuse)


def _as_rank(environment, path, function, args, kwargs):
    os.environ.update(environment)
    torch.set_num_threads(1)
    _forbid_pickles()
    signal.signal(signal.SIGINT, signal.default_int_handler)  # background jobs ignore it
    warnings.simplefilter("error", UserWarning)
    warnings.filterwarnings("ignore", "Sparse CSR tensor support is in beta")
    try:
        outcome = Outcome(0, function(*args, **kwargs))
    except BaseException:
        outcome = Outcome(1, error=traceback.format_exc())
    path.write_bytes(pickle.dumps(outcome))
    os._exit(outcome.code)


def launch(size, function, *args, abandon=None, **kwargs):
    """Each rank's outcome. The rank `abandon` is not waited for, and is killed at the end."""
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["tests.distributed.preload"])
    with socket.create_server(("127.0.0.1", 0)) as probe:
        shared = LOOPBACK | {"MASTER_PORT": str(probe.getsockname()[1]), "WORLD_SIZE": str(size)}
    with tempfile.TemporaryDirectory() as folder:
        paths = [Path(folder, str(number)) for number in range(size)]
        processes = [
            context.Process(
                target=_as_rank, args=(shared | {"RANK": path.name}, path, function, args, kwargs)
            )
            for path in paths
        ]
        try:
            for process in processes:
                process.start()
            end = time.monotonic() + PATIENCE
            for number, process in enumerate(processes):
                process.join(0 if number == abandon else max(end - time.monotonic(), 0))
            return [
                pickle.loads(path.read_bytes()) if path.exists() else Outcome(process.exitcode)
                for path, process in zip(paths, processes, strict=True)
            ]
        finally:
            for process in filter(lambda process: process.is_alive(), processes):
                process.kill()
                process.join()


def results(size, function, *args, **kwargs):
    """What `function` returns at each rank."""
    outcomes = launch(size, function, *args, **kwargs)
    codes = [outcome.code for outcome in outcomes]
    assert codes == [0] * size, "\n".join([str(codes), *(outcome.error for outcome in outcomes)])
    return [outcome.value for outcome in outcomes]
