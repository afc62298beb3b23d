"""The processes of a run, and what they do when one of them fails."""

import atexit
import os
import re
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import timedelta
from typing import Any

import numpy as np
import torch
import torch.distributed as dist
from torch import Tensor

from torchpenal.backend import compat
from torchpenal.distributed import codec
from torchpenal.network.world import World

_WAIT_FOR_THE_SAME_ERROR = 3.0  # seconds
# How gloo and NCCL word a peer that is silent, and one that has gone.
_SILENT = re.compile("timed out|timeout", re.IGNORECASE)
_GONE = re.compile(
    "connection (was |has been )?(closed|reset|refused|abort)|broken pipe|socket.* closed"
    "|closed by (the )?(peer|remote)|remote process exited",
    re.IGNORECASE,
)
_joined: list["Ranks"] = []


class RankFailure(RuntimeError):
    """Another process has died, raised or stopped answering."""


def is_launched() -> bool:
    return dist.is_available() and (dist.is_initialized() or "RANK" in os.environ)


def current() -> World:
    """The processes over which a network was last sharded."""
    return _joined[-1] if _joined else World()


def join(timeout: float) -> "Ranks":
    """Start the process group if need be. Every process must call this."""
    if not dist.is_initialized():
        if torch.cuda.is_available():
            # With too few GPUs some ranks share one, and `Ranks` then does without NCCL.
            torch.cuda.set_device(int(os.environ.get("LOCAL_RANK", 0)) % torch.cuda.device_count())
        store, rank, size = next(dist.rendezvous("env://"))
        store = dist.PrefixStore(f"torchpenal/{_attempt()}", store)
        dist.init_process_group(_backend(_has_nccl()), store=store, rank=rank, world_size=size)
        atexit.register(_leave)
    if not _joined or _joined[-1].timeout != timeout or _joined[-1].group is None:
        _joined.append(Ranks(timeout, name=f"torchpenal/{len(_joined)}"))
    return _joined[-1]


def _attempt() -> str:
    """torchrun's store outlives a restart, and still holds the dead processes' addresses.

    Several machines may count their restarts differently, and would then never meet.
    """
    alone = os.environ.get("GROUP_WORLD_SIZE") == "1"
    return os.environ.get("TORCHELASTIC_RESTART_COUNT", "0") if alone else "0"


def _has_nccl() -> bool:
    return torch.cuda.is_available() and dist.is_nccl_available()


def _backend(nccl: bool) -> str:
    return "cpu:gloo,cuda:nccl" if nccl else "gloo"


def _own_gpu() -> str | None:
    """The GPU that NCCL would use. Not by its index, since each rank may see other ones."""
    if not _has_nccl():
        return None
    return str(torch.cuda.get_device_properties(torch.cuda.current_device()).uuid)


def _suit_nccl(gpus: list[str | None]) -> bool:
    """NCCL refuses two ranks on one GPU."""
    return None not in gpus and len(set(gpus)) == len(gpus)


def _gathered(item: Any, group: Any) -> list[Any]:
    """Every rank's item. Torch's `all_gather_object` would unpickle whatever arrives."""
    message, size = codec.encode(item), dist.get_world_size()
    lengths = torch.empty(size, 1, dtype=torch.long, device="cpu")
    dist.all_gather(list(lengths), lengths.new_tensor([len(message)]), group)
    own = np.frombuffer(bytearray(message.ljust(int(lengths.max()))), np.uint8)
    rows = torch.empty(size, len(own), dtype=torch.uint8, device="cpu")
    dist.all_gather(list(rows), torch.from_numpy(own), group)
    return [codec.decode(rows[k, : int(n)].numpy().tobytes(), k) for k, n in enumerate(lengths)]


def _leave() -> None:
    for ranks in _joined:
        ranks.group = ranks.start_group = None
    if dist.is_initialized():
        dist.destroy_process_group()


class Ranks(World):
    """The processes that `torchrun` started, with their reductions and point-to-point exchange.

    They talk in process groups of their own, so that closing those leaves the user's alone.
    """

    def __init__(self, timeout: float, name: str) -> None:
        self.rank, self.size, self.timeout = dist.get_rank(), dist.get_world_size(), timeout
        # Ranks load their data at their own pace, so the start has torch's long default timeout.
        self.start_group: Any = dist.new_group(backend="gloo")
        nccl = _suit_nccl(_gathered(_own_gpu(), self.start_group))
        self._direct = {"cpu", "cuda"} if nccl else {"cpu"}  # others travel by way of the CPU
        self.group: Any = dist.new_group(backend=_backend(nccl), timeout=timedelta(seconds=timeout))
        restart = os.environ.get("TORCHELASTIC_RESTART_COUNT", "0")
        self._store = dist.PrefixStore(f"{name}/{restart}", compat.default_store())
        self._depth = self._incidents = 0

    def __deepcopy__(self, memo: dict[int, Any]) -> "Ranks":
        return self

    @contextmanager
    def _communicating(self) -> Iterator[None]:
        if self.group is None:
            raise RankFailure("the ranks were parted by an earlier failure. Start the run again.")
        try:
            yield
            return
        except RuntimeError as error:
            # Only its text is kept: its traceback would hold the group's connections open.
            said = f"{type(error).__name__}: {error}".rstrip(".: \n")
        reason = self._posted_reason() or self._reason_for(said)
        self._close(reason)
        raise RankFailure(
            f"rank {self.rank} stops, because {reason}. Checkpoints are intact: start the run "
            "again with resume=True." + ("" if said in reason else f"\nTorch raised {said}")
        )

    def _reason_for(self, said: str) -> str:
        if _SILENT.search(said):
            return (
                f"another rank gave no answer for {self.timeout:g} s (if it is only slow, raise "
                "timeout= in tp.distributed.shard)"
            )
        if _GONE.search(said):
            return "the connection to another rank was lost, so it has probably died"
        return f"rank {self.rank} raised {said}"

    def _posted_reason(self) -> str | None:
        with suppress(RuntimeError):  # the store may have gone with its machine
            if self._store.check(["reason"]):
                return self._store.get("reason").decode()
        return None

    def _close(self, reason: str) -> None:
        """Closed connections wake the other ranks at once."""
        with suppress(RuntimeError):
            self._store.compare_set("reason", "", reason)
        groups, self.group, self.start_group = (self.group, self.start_group), None, None
        for group in filter(None, groups):
            with suppress(RuntimeError, ValueError):
                group.abort()
                dist.destroy_process_group(group)

    def _all_raised(self, error: BaseException) -> bool:
        """An error that every rank raises, such as a divergence, leaves them in step."""
        self._incidents += 1
        key, end = f"{self._incidents}/{error!r:.200}", time.monotonic() + _WAIT_FOR_THE_SAME_ERROR
        with suppress(RuntimeError):
            self._store.add(key, 1)
            while time.monotonic() < end:
                if self._store.add(key, 0) == self.size:
                    return True
                time.sleep(0.02)
        return False

    @contextmanager
    def failing_together(self) -> Iterator[None]:
        self._depth += 1
        try:
            yield
        except BaseException as error:
            if self._depth == 1 and self.group is not None and not self._all_raised(error):
                self._close(
                    f"rank {self.rank} raised {type(error).__name__}: {error}".rstrip(".: ")
                )
            raise
        finally:
            self._depth -= 1

    def _sendable(self, tensor: Tensor) -> Tensor:
        """The tensor, on a device that the group can send from."""
        return tensor if tensor.device.type in self._direct else tensor.cpu()

    def _reduce(self, tensor: Tensor, operation: Any) -> Tensor:
        result = self._sendable(tensor.detach()).clone(memory_format=torch.contiguous_format)
        with self._communicating():
            dist.all_reduce(result.view(-1), operation, group=self.group)
        return result.to(tensor.device)

    def sum(self, tensor: Tensor) -> Tensor:
        return self._reduce(tensor, dist.ReduceOp.SUM)

    def max(self, tensor: Tensor) -> Tensor:
        return self._reduce(tensor, dist.ReduceOp.MAX)

    def gather(self, item: Any, *, patiently: bool = False) -> list[Any]:
        with self._communicating():
            return _gathered(item, self.start_group if patiently else self.group)

    def exchange(self, outgoing: dict[int, Tensor], incoming: dict[int, Tensor]) -> None:
        """Send rows to some ranks and receive from some, point to point."""
        sent = {peer: self._sendable(rows) for peer, rows in outgoing.items()}
        received = {peer: self._sendable(rows) for peer, rows in incoming.items()}
        with self._communicating():
            operations = [
                dist.P2POp(operation, rows, peer, self.group)
                for operation, messages in ((dist.irecv, received), (dist.isend, sent))
                for peer, rows in messages.items()
            ]
            try:
                for request in dist.batch_isend_irecv(operations) if operations else ():
                    request.wait()
            finally:
                operations.clear()  # a traceback must not keep the group's connections open
        for peer, rows in incoming.items():
            if received[peer] is not rows:
                rows.copy_(received[peer])
        self.bytes_sent += sum(rows.nbytes for rows in outgoing.values())
