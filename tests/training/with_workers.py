"""Runs whose DataLoader workers get signals too, each in a session of its own.

`python -m tests.training.with_workers FOLDER CASE...` prints what happened, as JSON. A case is
`context-kind-signal-place`, where the signal goes to the group unless it is `singly`, `alone` (to
the run's process) or `worker` (to one worker).
"""

import gc
import json
import multiprocessing
import os
import signal
import sys
import time
import warnings
from pathlib import Path

import torch
from torch.utils.data import DataLoader, TensorDataset
from torchdata.stateful_dataloader import StatefulDataLoader

import torchpenal as tp
from tests.training.forked import in_child
from tests.training.runs import saved_rounds

STEPS, AT = 6, 3


def send(how):
    assert os.getsid(0) == os.getpid()
    workers = multiprocessing.active_children()
    if how in ("singly", "worker"):
        for worker in workers[-1:] if how == "worker" else workers:
            if not os.fork():  # a worker takes its parent's SIGTERM for a request to exit
                os.kill(worker.pid, signal.SIGTERM)
                os._exit(0)
        if how == "singly" and not os.fork():
            time.sleep(0.2)
            os.kill(os.getppid(), signal.SIGTERM)
            os._exit(0)
    elif how == "alone":
        os.kill(os.getpid(), signal.SIGTERM)
    elif not os.fork():
        os.killpg(os.getppid(), signal.SIGINT if how == "int" else signal.SIGTERM)
        os._exit(0)
    time.sleep(0.1)


class Zipped:
    """A stream of two loaders' batches."""

    def __init__(self, loaders):
        self.loaders = loaders

    def __iter__(self):
        for batches in zip(*self.loaders, strict=True):
            yield (torch.stack([x for (x,) in batches]),)

    def state_dict(self):
        return {"loaders": [loader.state_dict() for loader in self.loaders]}

    def load_state_dict(self, state):
        for loader, own in zip(self.loaders, state["loaders"], strict=True):
            loader.load_state_dict(own)


def run(folder, context, kind, how=None, place=None):
    """The first agent's loader has no workers, so it draws when the second's fails."""
    if how is not None:
        os.setsid()
        folder.with_suffix(".pid").write_text(str(os.getpid()))
    if how == "handled":
        signal.signal(signal.SIGTERM, lambda *_: None)
    warnings.filterwarnings("ignore", "This DataLoader will create|'set_vital' is deprecated")
    torch.manual_seed(0)
    options = {"num_workers": 1, "multiprocessing_context": context}
    options["persistent_workers"] = kind == "persistent"
    build = DataLoader if kind in ("plain", "loader") else StatefulDataLoader
    samples = [TensorDataset(torch.randn(16 if kind in ("stream", "loader") else 8, 2))] * 2
    data = [build(samples[0], 2), build(samples[1], 2, **options)]
    data = Zipped(data) if kind == "stream" else data[1] if kind == "loader" else tp.AgentData(data)
    pending = [how] * (how is not None)

    def reach(here):
        if here == place and method.round == AT and pending:
            send(pending.pop())

    def cost(w, batch):
        reach("round" if method.oracle.latest_costs is None else "report")
        return (w - batch[0]).square().mean()

    def metric(w, batch):
        reach("log")
        return w.sum()

    agents, network = tp.Agents(torch.zeros(2), 2), tp.Network(tp.topologies.complete(2))
    method = tp.PenalizedDiffusion(agents, network, tp.Problem(cost), lr=0.1)
    if kind == "loader":
        warnings.filterwarnings("ignore", "data is one DataLoader")
    report = tp.fit(
        method,
        data,
        steps=AT if place == "report" else STEPS,
        log_dir=folder,
        log_every=AT,
        resume=kind != "loader",
        callback=lambda _: reach("callback"),
        metrics={"sum": metric},
    )
    result = {"round": report.round, "weight": agents.weight.tolist()}
    folder.with_suffix(".json").write_text(json.dumps(result))


def is_empty(session):
    """Whether the session's processes end. Nothing may be there to reap them."""
    for _ in range(400):
        states = []
        for stat in Path("/proc").glob("[0-9]*/stat"):
            try:
                state, _, _, its_session, *_ = stat.read_text().rpartition(")")[2].split()
            except OSError:
                continue
            states += [state] * (int(its_session) == session)
        if set(states) <= {"Z"}:
            return True
        time.sleep(0.05)
    os.killpg(session, signal.SIGKILL)
    return False


def exiting(*arguments):
    """As Python's exit ends the workers, which `in_child` skips."""
    try:
        run(*arguments)
    finally:
        for worker in multiprocessing.active_children():
            worker.terminate()
            worker.join()


def main(root, cases):
    torch.set_num_threads(1)
    signal.signal(signal.SIGINT, signal.default_int_handler)  # background jobs ignore it
    agents, network = tp.Agents(torch.zeros(2), 2), tp.Network(tp.topologies.complete(2))
    method = tp.PenalizedDiffusion(agents, network, tp.Problem(lambda w, _: w.sum()), lr=0.1)
    tp.fit(method, steps=1, log_dir=root / "imports")
    gc.freeze()
    # Or each worker that is not forked would import all of this.
    del sys.modules["__main__"].__file__
    sys.modules["__main__"].__spec__ = None

    def result(folder):
        path = folder.with_suffix(".json")
        return json.loads(path.read_text()) if path.exists() else None

    found = {}
    for case in cases:
        (context, kind, *sending), folder = case.split("-"), root / case
        outcome = found[case] = {"code": in_child(exiting, folder, context, kind, *sending)}
        outcome["ended"] = is_empty(int(folder.with_suffix(".pid").read_text()))
        outcome |= {"saved": saved_rounds(folder), "result": result(folder)}
        if kind not in ("plain", "loader"):
            for name, where in (("resumed", folder), ("unbroken", root / kind)):
                if where == folder or not where.exists():
                    in_child(exiting, where, "fork", kind)
                outcome[name] = result(where)
    print(json.dumps(found))


if __name__ == "__main__":
    main(Path(sys.argv[1]), sys.argv[2:])
