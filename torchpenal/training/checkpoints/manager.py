"""Saves and restores a whole run. docs/formats.md describes the files."""

import copy
import weakref
from collections import Counter
from contextlib import suppress
from dataclasses import dataclass
from functools import reduce
from operator import getitem
from pathlib import Path
from typing import Any, cast

import torch
from torch import Tensor

from torchpenal.agents import frozen_and_buffers
from torchpenal.backend.batches import map_tensors
from torchpenal.binding import LocalConstraint
from torchpenal.distributed.shards import spread_like
from torchpenal.errors import listing, warn
from torchpenal.methods.base import Method, live_state
from torchpenal.network.stored import from_tensors, to_tensors
from torchpenal.training.checkpoints import identity, storage
from torchpenal.training.reports.monitor import Monitor
from torchpenal.training.source import Source

FORMAT = 1
Content = dict[str, Any]
Keys = tuple[str | int, ...]  # the way to an entry of the content


def _random_state(device: torch.device) -> dict[str, Tensor]:
    state = {"cpu": torch.get_rng_state()}
    if device.type not in ("cpu", "meta"):
        state[device.type] = torch.get_device_module(device).get_rng_state(device)
    return state


def _set_random_state(state: dict[str, Tensor], device: torch.device) -> None:
    torch.set_rng_state(state["cpu"].clone())
    if device.type != "cpu" and device.type in state:
        torch.get_device_module(device).set_rng_state(state[device.type].clone(), device)


def _rows(parts: list[Content], wanted: Tensor, owners: Keys, field: Keys) -> Tensor:
    """The `wanted` agents' rows of `field`, from whichever parts list them under `owners`."""
    numbers, pieces = [], []
    for part in parts:
        theirs, tensor = (reduce(getitem, keys, cast(Any, part)) for keys in (owners, field))
        rows = torch.isin(theirs, wanted)
        numbers.append(theirs[rows])
        pieces.append(tensor[rows])
    return torch.cat(pieces)[torch.cat(numbers).argsort()[wanted.argsort().argsort()]]


@dataclass
class _Start:
    """What a callback may change. A script that resumes builds these as they first were."""

    folder: Path
    scheduler: str | None
    network: dict[str, Any]
    settings: dict[str, Any]
    args: dict[str, int | None]  # checksums; None once they are known to have moved


# A later `fit` into the same folder belongs to the same run, and so keeps its start.
_starts: "weakref.WeakKeyDictionary[Method, _Start]" = weakref.WeakKeyDictionary()


class Checkpoints:
    """Each process writes the rows of its own agents. A checkpoint counts once all have."""

    def __init__(
        self, folder: Path, method: Method, monitor: Monitor, scheduler: Any, source: Source
    ) -> None:
        self._folder, self._method, self._monitor = folder / "checkpoints", method, monitor
        self._scheduler, self._source = scheduler, source
        self._stream = source.stream if source.can_resume else None
        self._world = method.network.world
        self._identity = identity.of_method(method)
        self._inputs = identity.of_inputs(method, source)
        self._last_round: int | None = None
        kind = None if scheduler is None else type(scheduler).__name__
        start = _starts.get(method)
        if start is None or start.folder != folder:
            start = _starts[method] = _Start(
                folder,
                kind,
                identity.of_network(method.network),
                self._settings(),
                {name: identity.checksum(args) for name, args in self._args().items()},
            )
        elif start.scheduler != kind:
            start.scheduler, start.settings = kind, self._settings()
        self._start = start

    def _settings(self) -> dict[str, Any]:
        return {k: v for k, v in self._method.param_groups[0].items() if k != "params"}

    def _args(self) -> dict[str, tuple[Tensor, ...]]:
        return {local.name: local.constraint.args for local in self._method.oracle.constraints}

    def _states(self) -> Content:
        """What the user's own objects save."""
        owners = {"scheduler": self._scheduler, "stream": self._stream}
        return {key: None if owner is None else owner.state_dict() for key, owner in owners.items()}

    def require_storable(self) -> None:
        """Refuse now what would fail at the first save."""
        storage.plain(self._states())

    def _content(self) -> Content:
        method, bound, start = self._method, self._method.oracle, self._start
        moved = [n for n, args in self._args().items() if identity.checksum(args) != start.args[n]]
        moved = [name for names in self._world.gather(moved) for name in names]
        start.args.update(dict.fromkeys(moved))
        network = identity.of_network(method.network)
        return {
            "format": FORMAT,
            "round": method.round,
            "identity": self._identity,
            "inputs": self._inputs,
            "start": {"network": start.network, "settings": start.settings},
            "agents": bound.numbers,
            "holders": {local.name: local.numbers for local in bound.constraints},
            "weight": method.agents.weight,
            "buffers": frozen_and_buffers(method.agents)[1],
            "method": live_state(method),
            "guarded": sorted(bound.runner.kinked),  # found at the first weights, so not again
            "moved_args": {name: args for name, args in self._args().items() if name in moved},
            "network": network,
            "new_network": to_tensors(method.network) if network != start.network else None,
            "scheduler_type": start.scheduler,
            **self._states(),
            "source": self._source.state_dict(),
            "monitor": self._monitor.state_dict(),
            "random": _random_state(method.agents.weight.device),
        }

    def save(self) -> None:
        """A save that fails costs a warning, never the run or an earlier checkpoint."""
        round, world = self._method.round, self._world
        if round == self._last_round:
            return
        path, failure = storage.path_of(self._folder, round, world.rank, world.size), None
        try:
            storage.write(self._content(), path)
        except OSError as error:
            failure = f"{error}. Free some space there."
        except storage.UnstorableError as error:
            failure = str(error)
        if failure := next(filter(None, world.gather(failure)), None):
            if world.size > 1:
                path.unlink(missing_ok=True)
            warn(
                f"the checkpoint of round {round} could not be written to {self._folder}: "
                f"{failure} The earlier ones are whole."
            )
            return
        self._last_round = round
        storage.keep_two(self._folder, round)

    def resume(self) -> None:
        """Restore the newest usable checkpoint, if there is one."""
        files = set().union(*self._world.gather(set(storage.listed(self._folder))))
        spoilt: list[int] = []
        parts = None
        sizes = Counter((round, count) for round, count, _ in files)
        for (round, count), size in sorted(sizes.items(), reverse=True):
            parts, absent = self._read(round, count)
            usable, absences = zip(*self._world.gather((parts is not None, absent)), strict=True)
            if all(usable):
                break
            # A kill leaves only the newest one incomplete. Other parts are merely elsewhere.
            if (absent := next(filter(None, absences), None)) and (spoilt or size == count):
                raise ValueError(
                    f"rank {absences.index(absent)} needs {absent}, but cannot find it. Copy "
                    "every part of the checkpoint to every machine, or give another log_dir."
                )
            spoilt.append(round)
            parts = None
        if parts is not None:
            self._refuse_strangers(parts[0])
            self._restore(parts)
            if changed := identity.differences(parts[0]["inputs"], self._inputs):
                warn(f"the run resumes with a change in {listing(changed)}.")
        if spoilt:
            instead = "starts afresh" if parts is None else f"resumes from round {round}"
            warn(
                f"the checkpoint of round {listing(spoilt)} in {self._folder} is damaged or "
                f"incomplete, so the run {instead}."
            )
        self._world.gather(None)  # every process has read before any file moves
        storage.set_aside_after(self._folder, -1 if parts is None else round)
        self._world.gather(None)

    def _read(self, round: int, count: int) -> tuple[list[Content] | None, Path | None]:
        """The parts that hold the agents here, if all are usable; and the one that is absent."""
        numbers, parts = self._method.oracle.numbers, []
        for rank in sorted(range(count), key=lambda rank: rank != self._world.rank):
            path = storage.path_of(self._folder, round, rank, count)
            part = storage.read(path)
            if part is None:
                return None, None if path.exists() else path
            if part["format"] > FORMAT:
                raise ValueError(
                    f"{path} has format {part['format']}, which is newer than the format "
                    f"{FORMAT} that this torchpenal reads. Upgrade torchpenal."
                )
            parts.append(part)
            if torch.isin(numbers, torch.cat([part["agents"] for part in parts])).all():
                break
        return parts, None

    def _refuse_strangers(self, saved: Content) -> None:
        found = identity.differences(saved["identity"], self._identity)
        network = identity.of_network(self._method.network)
        if network != saved["network"]:
            expected = saved["start"]["network"] if saved["new_network"] else saved["network"]
            found += identity.differences(expected, network)
        found += identity.differences(
            {"scheduler": saved["scheduler_type"], "use of a stream": saved["stream"] is not None},
            {"scheduler": self._start.scheduler, "use of a stream": self._stream is not None},
        )
        if not found and self._scheduler is not None and not self._method.round:
            # The scheduler's state would overwrite new settings without a word.
            found = identity.differences(saved["start"]["settings"], self._settings())
        if found:
            raise ValueError(
                f"the checkpoint in {self._folder} is from another run. It differs in "
                f"{listing(found)}. Build the run as it was, or give another log_dir."
            )

    def _restore(self, parts: list[Content]) -> None:
        method, saved = self._method, parts[0]
        if self._stream is not None:
            saved = saved | {"source": self._dealt_stream(parts)}
        agents, numbers = method.agents, method.oracle.numbers
        self._restore_method(parts)
        agents.weight.detach().copy_(_rows(parts, numbers, ("agents",), ("weight",)))
        for i, buffer in enumerate(frozen_and_buffers(agents)[1]):
            buffer.copy_(_rows(parts, numbers, ("agents",), ("buffers", i)))
        for local in method.oracle.constraints:
            if local.name in saved["moved_args"]:
                self._restore_args(local, parts)
        if identity.of_network(method.network) != saved["network"]:
            whole = from_tensors(saved["new_network"])
            method.network = spread_like(whole, method.network)
        self._start.network = saved["start"]["network"]
        owners = {
            "scheduler": self._scheduler,
            "stream": self._stream,
            "source": self._source,
            "monitor": self._monitor,
        }
        for key, owner in owners.items():
            if owner is not None:
                owner.load_state_dict(copy.deepcopy(saved[key]))
        _set_random_state(saved["random"], agents.weight.device)
        self._last_round = method.round

    def _dealt_stream(self, parts: list[Content]) -> Content:
        """The source's state for the agents here, who may have been in other processes."""
        numbers, world = self._method.oracle.numbers, self._world
        if all(world.gather(torch.equal(parts[0]["agents"], numbers))):
            return parts[0]["source"]
        states = [s for own in world.gather([part["stream"] for part in parts]) for s in own]
        if not all(identity.same_state(state, states[0]) for state in states):
            raise ValueError(
                f"the processes' streams saved different states in {self._folder}, which cannot "
                "be dealt out anew. Resume on as many ranks as before, with the same ranks=."
            )

        def own_rows(*tensors: Tensor) -> Tensor:
            pieces = [part | {"rows": rows} for part, rows in zip(parts, tensors, strict=True)]
            return _rows(pieces, numbers, ("agents",), ("rows",))

        source = None
        with suppress(KeyError, RuntimeError):  # no last batch, or one whose sizes differ by rank
            source = {"batch": map_tensors(own_rows, *(part["source"]["batch"] for part in parts))}
        return source if all(world.gather(source is not None)) and source else {}

    def _restore_method(self, parts: list[Content]) -> None:
        method, state = self._method, dict(parts[0]["method"])
        numbers = method.oracle.numbers
        state["memory"] = {
            key: _rows(parts, numbers, ("agents",), ("method", "memory", key))
            for key in state["memory"]
        }
        memories = state["holder_memory"] = dict(state["holder_memory"])
        for local in method.oracle.constraints:
            if local.name in memories:
                pooled = local.constraint.pooled  # then every agent keeps an estimate
                wanted = numbers if pooled else local.numbers
                owners = ("agents",) if pooled else ("holders", local.name)
                memories[local.name] = {
                    key: _rows(parts, wanted, owners, ("method", "holder_memory", local.name, key))
                    for key in memories[local.name]
                }
        settings, first = self._settings(), parts[0]["start"]["settings"]
        method.load_state_dict(state)
        for label in {label for part in parts for label in part["guarded"]}:
            method.oracle.runner.allow_kink(label)
        if self._scheduler is not None or settings in (first, self._settings()):
            self._start.settings = first
            return
        method.set_hyperparameters(settings)
        self._start.settings = settings
        new = {name: value for name, value in settings.items() if value != first.get(name)}
        warn(f"the run resumes with settings that differ from its checkpoint's: {new}.")

    def _restore_args(self, local: LocalConstraint, parts: list[Content]) -> None:
        name, args = local.name, []
        for i, arg in enumerate(local.constraint.args):
            rows = _rows(parts, local.numbers, ("holders", name), ("moved_args", name, i))
            # In place where possible, since a callback may hold the tensor.
            fits = (rows.shape, rows.dtype) == (arg.shape, arg.dtype) and 0 not in arg.stride()
            args.append(arg.detach().copy_(rows) if fits else rows.to(arg.device))
        local.constraint.args = tuple(args)
        self._start.args[name] = None
