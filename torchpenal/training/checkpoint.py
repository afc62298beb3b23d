"""Saves and restores a whole run. docs/formats.md describes the files."""

import copy
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torchpenal.errors import listing, warn
from torchpenal.methods.base import Method
from torchpenal.network.network import Network
from torchpenal.training import identity, storage
from torchpenal.training.monitor import Monitor

FORMAT = 1
Content = dict[str, Any]


def _random_state(device: torch.device) -> dict[str, Tensor]:
    state = {"cpu": torch.get_rng_state()}
    if device.type not in ("cpu", "meta"):
        state[device.type] = torch.get_device_module(device).get_rng_state(device)
    return state


def _set_random_state(state: dict[str, Tensor], device: torch.device) -> None:
    torch.set_rng_state(state["cpu"].clone())
    if device.type != "cpu" and device.type in state:
        torch.get_device_module(device).set_rng_state(state[device.type].clone(), device)


def _rows_of(
    wanted: Tensor, parts: list[Content], numbers: Callable[[Content], Tensor]
) -> Callable[[Callable[[Content], Tensor]], Tensor]:
    """A function that collects the rows of the `wanted` agents, from whichever part has them."""
    sources = [torch.isin(numbers(part), wanted).nonzero().flatten() for part in parts]
    found = torch.cat([numbers(part)[rows] for part, rows in zip(parts, sources, strict=True)])
    order = found.argsort()[wanted.argsort().argsort()]

    def collect(field: Callable[[Content], Tensor]) -> Tensor:
        return torch.cat([field(p)[rows] for p, rows in zip(parts, sources, strict=True)])[order]

    return collect


class Checkpoints:
    """Each process writes the rows of its own agents. A checkpoint counts once all have."""

    def __init__(
        self, folder: Path, method: Method, monitor: Monitor, scheduler: Any, stream: Any
    ) -> None:
        self._folder, self._method, self._monitor = folder / "checkpoints", method, monitor
        self._scheduler = scheduler
        self._stream = stream if hasattr(stream, "state_dict") else None
        self._world = method.network._world
        self._identity = identity.of_method(method)
        # A callback may change these three, so a resumed run is compared with their start.
        self._first_network = method.network
        self._start = {
            "network": identity.of_network(method.network),
            "settings": self._settings(),
        }
        self._first_args = {name: identity.checksum(args) for name, args in self._args().items()}
        self.last_round: int | None = None

    def _settings(self) -> dict[str, Any]:
        return {k: v for k, v in self._method.param_groups[0].items() if k != "params"}

    def _args(self) -> dict[str, tuple[Tensor, ...]]:
        return {held.name: held.constraint.args for held in self._method._bound.constraints}

    def _content(self) -> Content:
        method, bound, network = self._method, self._method._bound, self._method.network
        moved = [n for n, a in self._args().items() if identity.checksum(a) != self._first_args[n]]
        moved = [name for names in self._world.gather(moved) for name in names]
        replaced = network is not self._first_network
        return {
            "format": FORMAT,
            "round": method.round,
            "identity": self._identity,
            "start": self._start,
            "agents": bound.numbers,
            "holders": {held.name: held.numbers for held in bound.constraints},
            "weight": method.agents.weight,
            "buffers": method.agents._other_tensors()[1],
            "method": method._state(),
            "moved_args": {name: args for name, args in self._args().items() if name in moved},
            "network": identity.of_network(network) if replaced else self._start["network"],
            "new_network": network._as_tensors() if replaced and self._world.size == 1 else None,
            "scheduler": self._scheduler and self._scheduler.state_dict(),
            "scheduler_type": self._scheduler and type(self._scheduler).__name__,
            "stream": None if self._stream is None else self._stream.state_dict(),
            "monitor": self._monitor.state_dict(),
            "random": _random_state(method.agents.weight.device),
        }

    def save(self) -> None:
        """A save that fails costs a warning, never the run or an earlier checkpoint."""
        round, world = self._method.round, self._world
        if round == self.last_round:
            return
        path, failure = storage.path_of(self._folder, round, world.rank, world.size), None
        try:
            storage.write(self._content(), path)
        except OSError as error:
            failure = str(error)
        if failure := next(filter(None, world.gather(failure)), None):
            if world.size > 1:
                path.unlink(missing_ok=True)
            warn(
                f"the checkpoint of round {round} could not be written to {self._folder} "
                f"({failure}). The earlier ones are whole. Free some space there."
            )
            return
        self.last_round = round
        storage.keep_two(self._folder, round)

    def resume(self) -> None:
        """Restore the newest usable checkpoint, if there is one."""
        own = {(round, count) for round, count, _ in storage.listed(self._folder)}
        spoilt, parts = [], None
        for round, count in sorted(set().union(*self._world.gather(own)), reverse=True):
            parts = self._read(round, count)
            if all(self._world.gather(parts is not None)):
                break
            spoilt.append(round)
            parts = None
        if parts is not None:
            self._refuse_strangers(parts[0])
            self._restore(parts)
        if spoilt:
            instead = "starts afresh" if parts is None else f"resumes from round {round}"
            warn(
                f"the checkpoint of round {listing(spoilt)} in {self._folder} is damaged or "
                f"incomplete, so the run {instead}."
            )
        self._world.gather(None)  # every process has read before any file moves
        storage.set_aside_after(self._folder, -1 if parts is None else round)
        self._world.gather(None)

    def _read(self, round: int, count: int) -> list[Content] | None:
        """The parts that hold the agents of this process; or None, if one is unusable."""
        numbers, parts = self._method._bound.numbers, []
        for rank in sorted(range(count), key=lambda rank: rank != self._world.rank):
            path = storage.path_of(self._folder, round, rank, count)
            part = storage.read(path)
            if part is None:
                return None
            if part["format"] > FORMAT:
                raise ValueError(
                    f"{path} has format {part['format']}, which is newer than the format "
                    f"{FORMAT} that this torchpenal reads. Upgrade torchpenal."
                )
            parts.append(part)
            if torch.isin(numbers, torch.cat([part["agents"] for part in parts])).all():
                break
        return parts

    def _refuse_strangers(self, saved: Content) -> None:
        found = identity.differences(saved["identity"], self._identity)
        network = self._start["network"]
        if network != saved["network"]:
            expected = saved["start"]["network"] if saved["new_network"] else saved["network"]
            found += identity.differences(expected, network)
        here = {
            "scheduler": self._scheduler and type(self._scheduler).__name__,
            "stream's presence": self._stream is not None,
        }
        there = {
            "scheduler": saved["scheduler_type"],
            "stream's presence": saved["stream"] is not None,
        }
        found += identity.differences(there, here)
        if self._scheduler and not self._method.round:
            found += (
                identity.differences(saved["start"]["settings"], self._settings())
                if not found
                else []
            )
        if found:
            raise ValueError(
                f"the checkpoint in {self._folder} is from another run. It differs in "
                f"{listing(found)}. Build the run as it was, or give another log_dir."
            )

    def _restore(self, parts: list[Content]) -> None:
        method, saved = self._method, parts[0]
        agents, state = method.agents, copy.copy(saved["method"])
        by_agent = _rows_of(method._bound.numbers, parts, lambda part: part["agents"])
        state["memory"] = {
            key: by_agent(lambda part, key=key: part["method"]["memory"][key])  # type: ignore[misc]
            for key in state["memory"]
        }
        state["holder_memory"] = dict(state["holder_memory"])
        for held in method._bound.constraints:
            self._restore_constraint(held, parts, state["holder_memory"], by_agent)
        settings = self._settings()
        known = [saved["start"]["settings"], state["param_groups"][0]]
        changed = not self._scheduler and not any(settings.items() <= s.items() for s in known)
        method.load_state_dict(state)
        if changed:
            method._resettle(settings)
            new = dict(settings.items() - saved["start"]["settings"].items())
            warn(f"the run resumes with settings that differ from its checkpoint's: {new}.")
        else:
            self._start["settings"] = saved["start"]["settings"]
        agents.weight.detach().copy_(by_agent(lambda part: part["weight"]))
        for i, buffer in enumerate(agents._other_tensors()[1]):
            buffer.copy_(by_agent(lambda part, i=i: part["buffers"][i]))  # type: ignore[misc]
        if self._start["network"] != saved["network"]:
            method.network = Network._from_tensors(saved["new_network"])
        for owner, key in ((self._scheduler, "scheduler"), (self._stream, "stream")):
            if owner is not None:
                owner.load_state_dict(copy.deepcopy(saved[key]))
        self._monitor.load_state_dict(copy.deepcopy(saved["monitor"]))
        _set_random_state(saved["random"], agents.weight.device)
        self.last_round = method.round

    def _restore_constraint(
        self, held: Any, parts: list[Content], memories: dict[str, Any], by_agent: Any
    ) -> None:
        name = held.name
        by_holder = _rows_of(held.numbers, parts, lambda part: part["holders"][name])
        collect = by_agent if held.constraint.pooled else by_holder
        if name in memories:
            memories[name] = {
                key: collect(lambda part, key=key: part["method"]["holder_memory"][name][key])
                for key in memories[name]
            }
        if name in parts[0]["moved_args"]:
            args = []
            for i, arg in enumerate(held.constraint.args):
                rows = by_holder(lambda part, i=i: part["moved_args"][name][i])  # type: ignore[misc]
                in_place = rows.shape == arg.shape and arg.is_contiguous()  # callbacks may hold it
                args.append(arg.detach().copy_(rows) if in_place else rows.to(arg.device))
            held.constraint.args = tuple(args)
            self._first_args[name] = -1  # so later checkpoints keep them too
