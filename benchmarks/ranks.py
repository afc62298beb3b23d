"""Two processes against one. Rank 0 also runs the whole network alone, while rank 1 waits."""

import json
import os
import sys
from collections.abc import Callable, Iterator

import torch
import torch.distributed as dist

import torchpenal as tp
from benchmarks.measuring import (
    Options,
    Row,
    Unavailable,
    in_turns,
    last_line_of,
    milliseconds,
    repeat,
    require_close,
    seconds,
)
from benchmarks.problems import Classifier, LeastSquares, mlp, ring, stepping


def _compare(name: str, task: LeastSquares | Classifier, options: Options) -> Row:
    agents, rounds = len(task.batch[0]), options.size(5, 3)
    network = tp.distributed.shard(ring(agents), ranks=[2 * k // agents for k in range(agents)])
    own = task.only(network.local_agents)
    shared = stepping(own.penalized(network=network), own.batch)
    whole = stepping(task.penalized(), task.batch)

    start = shared.weights().detach().clone()
    repeat(whole.step, rounds)
    repeat(shared.step, rounds)
    expected = whole.weights()[network.local_agents]
    require_close(f"two ranks against one, {name}", shared.weights(), expected, start)

    def alone() -> None:
        if dist.get_rank() == 0:
            repeat(whole.step, rounds)

    def together() -> None:
        repeat(shared.step, rounds)
        dist.barrier()  # the slower rank sets the time

    def timed(run: Callable[[], None]) -> float:
        dist.barrier()
        return seconds(run, options.device) / rounds

    turns, before = options.size(8, 1), network.bytes_sent
    times = in_turns({"one": lambda: timed(alone), "two": lambda: timed(together)}, turns)
    sent = (network.bytes_sent - before) / (turns * rounds)
    detail = f"{milliseconds(times)}; rank 0 sends {sent:,.0f} bytes a round"
    measure = f"{agents:,} {name}: speed of two ranks over one"
    return Row(measure, times["one"] / times["two"], None, 1.6, True, detail)


def ranks(options: Options) -> Iterator[Row]:
    """Two single-threaded torchrun ranks against one."""
    if options.device.type != "cpu":
        raise Unavailable("it compares CPU processes. Run it with --device cpu")
    launch = "-m torch.distributed.run --standalone --local-addr=127.0.0.1 --nproc-per-node=2"
    env = {**os.environ, "OMP_NUM_THREADS": "1", "MKL_NUM_THREADS": "1"}
    line = last_line_of(*launch.split(), "-m", __name__, json.dumps(options.tiny), env=env)
    for fields in json.loads(line):
        yield Row(**fields)


def _work(options: Options) -> None:
    squares = LeastSquares.draw(options.size(100_000, 8), options.device)
    mlps = Classifier.draw(mlp, (options.size(1_000, 8), 32, 64), options.device)
    rows = [_compare("agents", squares, options), _compare("MLPs", mlps, options)]
    dist.barrier()
    if dist.get_rank() == 0:
        print(json.dumps([vars(row) for row in rows]))


if __name__ == "__main__":
    _work(Options(torch.device("cpu"), tiny=json.loads(sys.argv[1])))
