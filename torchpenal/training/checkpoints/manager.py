"""When a run is saved, what is saved of it, and which checkpoint it resumes from."""

import copy
import weakref
from collections import Counter
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torchpenal.agents import client_tensors, frozen_and_buffers, given_mode
from torchpenal.distributed.shards import spread_like
from torchpenal.errors import listing, warn
from torchpenal.local_problem import LocalConstraint
from torchpenal.methods.base import Method
from torchpenal.network.stored import from_tensors, to_tensors
from torchpenal.training.certificates.stopping import BestRound
from torchpenal.training.checkpoints import identity, resharding, storage
from torchpenal.training.checkpoints.migration import FORMAT, Content, migrate
from torchpenal.training.checksums import checksum
from torchpenal.training.reports.monitor import ConvergenceMonitor
from torchpenal.training.source import BatchSource


def _copied(state: Any) -> Any:
    """A copy, unless the state holds what no checkpoint could, which a save warns of."""
    try:
        return copy.deepcopy(storage.plain(state))
    except storage.UnstorableError:
        return state


def _state_of(owner: Any) -> Any:
    return None if owner is None else owner.state_dict()


def _random_state(device: torch.device) -> dict[str, Tensor]:
    state = {"cpu": torch.get_rng_state()}
    if device.type not in ("cpu", "meta"):
        state[device.type] = torch.get_device_module(device).get_rng_state(device)
    return state


def _set_random_state(state: dict[str, Tensor], device: torch.device) -> None:
    torch.set_rng_state(state["cpu"].clone())
    if device.type != "cpu" and device.type in state:
        torch.get_device_module(device).set_rng_state(state[device.type].clone(), device)


@dataclass
class _InitialValues:
    """The first values of what may change during a run. A script that resumes builds these."""

    folder: Path
    scheduler: str | None
    network: dict[str, Any]
    settings: dict[str, Any]
    mode: bool | None
    args: dict[str, int | None]  # checksums; None once they are known to have moved


# A later `fit` into the same folder belongs to the same run, and so keeps its start.
_starts: "weakref.WeakKeyDictionary[Method, _InitialValues]" = weakref.WeakKeyDictionary()


class CheckpointManager:
    """Saves and resumes one run.

    Each process writes one part, with its own agents. A checkpoint counts once all have.
    """

    def __init__(
        self,
        folder: Path,
        method: Method,
        monitor: ConvergenceMonitor,
        scheduler: Any,
        source: BatchSource,
        best_round: BestRound | None,
    ) -> None:
        self._folder, self._method, self._monitor = folder / "checkpoints", method, monitor
        self._scheduler, self._source, self._best_round = scheduler, source, best_round
        self._stream = source.stream if source.can_resume else None
        self._world = method.network.world
        self._identity = identity.describe_method(method)
        self._inputs = identity.describe_inputs(method, source.shards)
        self._last_round: int | None = None
        kind = None if scheduler is None else type(scheduler).__name__
        start = _starts.get(method)
        if start is None or start.folder != folder:
            start = _starts[method] = _InitialValues(
                folder,
                kind,
                identity.describe_network(method.network),
                self._settings(),
                given_mode(method.agents),
                {name: checksum(args) for name, args in self._args().items()},
            )
        elif start.scheduler != kind:
            start.scheduler, start.settings = kind, self._settings()
        self._start = start

    def _settings(self) -> dict[str, Any]:
        """The method's hyperparameters, such as `lr`."""
        return {k: v for k, v in self._method.param_groups[0].items() if k != "params"}

    def _args(self) -> dict[str, tuple[Tensor, ...]]:
        """Each constraint's `args`, by its name."""
        return {local.name: local.constraint.args for local in self._method.oracle.constraints}

    def position(self) -> Content:
        """A copy of all that reading data may move."""
        return {
            "stream": _copied(_state_of(self._stream)),
            "source": self._source.state_dict(),
            "random": _random_state(self._method.agents.weight.device),
        }

    def require_storable(self) -> None:
        """Refuse now what would fail at the first save."""
        storage.plain([_state_of(self._scheduler), _state_of(self._stream)])

    def _content(self) -> Content:
        """This process's part of a checkpoint, apart from its `position`."""
        method, oracle, start = self._method, self._method.oracle, self._start
        moved = [n for n, args in self._args().items() if checksum(args) != start.args[n]]
        moved = [name for names in self._world.gather(moved) for name in names]
        start.args.update(dict.fromkeys(moved))
        network = identity.describe_network(method.network)
        return {
            "format": FORMAT,
            "round": method.round,
            "identity": self._identity,
            "inputs": self._inputs,
            "start": {"network": start.network, "settings": start.settings, "mode": start.mode},
            "agents": oracle.numbers,
            "holders": {local.name: local.numbers for local in oracle.constraints},
            "weight": method.agents.weight,
            "buffers": frozen_and_buffers(method.agents)[1],
            "clients": client_tensors(method.agents),
            "mode": given_mode(method.agents),
            "method": method.live_state(),
            "guarded": sorted(oracle.runner.kinked),  # found at the first weights, so not again
            "moved_args": {name: args for name, args in self._args().items() if name in moved},
            "network": network,
            "new_network": to_tensors(method.network) if network != start.network else None,
            "scheduler_type": start.scheduler,
            "scheduler": _state_of(self._scheduler),
            "monitor": self._monitor.state_dict(),
            "best_round": _state_of(self._best_round),
        }

    def save(self, position: Content | None = None) -> None:
        """Write a checkpoint. A failure is a warning, and spares the run and the earlier ones.

        `position` is that of the round's end, if a read since then was cut short.
        """
        round, world = self._method.round, self._world
        if round == self._last_round:
            return
        path, failure = storage.path_of(self._folder, round, world.rank, world.size), None
        try:
            storage.write(self._content() | (position or self.position()), path)
        except OSError as error:
            failure = f"{error}. Free some space there."
        except storage.UnstorableError as error:
            failure = str(error)
        if failure := next(filter(None, world.gather(failure)), None):
            if world.size > 1:
                path.unlink(missing_ok=True)
            warn(
                f"the checkpoint of round {round} could not be written to {self._folder}: "
                f"{failure} The earlier ones are intact."
            )
            return
        self._last_round = round
        storage.keep_two(self._folder, round)

    def resume(self) -> bool:
        """Restore the newest usable checkpoint, if any. True if it was trained on other shards."""
        files = set().union(*self._world.gather(set(storage.listed(self._folder))))
        corrupt: list[int] = []
        parts = None
        sizes = Counter((round, count) for round, count, _ in files)
        for (round, count), size in sorted(sizes.items(), reverse=True):
            parts, absent = self._read(round, count)
            usable, absences = zip(*self._world.gather((parts is not None, absent)), strict=True)
            if all(usable):
                break
            # A kill leaves only the newest one incomplete. Other parts are merely elsewhere.
            if (absent := next(filter(None, absences), None)) and (corrupt or size == count):
                raise ValueError(
                    f"rank {absences.index(absent)} needs {absent}, but cannot find it. Copy "
                    "every part of the checkpoint to every machine, or give another log_dir."
                )
            corrupt.append(round)
            parts = None
        if parts is not None:
            self._check_compatible(parts[0])
            self._restore(parts)
            if changed := identity.differences(parts[0]["inputs"], self._inputs, self._method):
                warn(f"the run resumes with a change in {listing(changed)}.")
        if corrupt:
            instead = "starts afresh" if parts is None else f"resumes from round {round}"
            warn(
                f"the checkpoint of round {listing(corrupt)} in {self._folder} is damaged or "
                f"incomplete, so the run {instead}."
            )
        self._world.gather(None)  # every process has read before any file moves
        storage.set_aside_after(self._folder, -1 if parts is None else round)
        self._world.gather(None)
        return parts is not None and parts[0]["inputs"]["data.sizes"] != self._inputs["data.sizes"]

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
            parts.append(migrate(part))
            if torch.isin(numbers, torch.cat([part["agents"] for part in parts])).all():
                break
        return parts, None

    def _check_compatible(self, saved: Content) -> None:
        """Refuse a checkpoint of another run, and name each difference."""
        pairs = [(saved["identity"], self._identity)]
        network = identity.describe_network(self._method.network)
        if network != saved["network"]:
            # A network that a callback replaced is restored, so the first one must match.
            expected = saved["start"]["network"] if saved["new_network"] else saved["network"]
            pairs.append((expected, network))
        pairs.append(
            (
                {"scheduler": saved["scheduler_type"], "stream": saved["stream"] is not None},
                {"scheduler": self._start.scheduler, "stream": self._stream is not None},
            )
        )
        found = [text for pair in pairs for text in identity.differences(*pair, self._method)]
        if not found and self._scheduler is not None and not self._method.round:
            # The scheduler's state would overwrite new settings without a word.
            first, settings = saved["start"]["settings"], self._settings()
            found = identity.differences(first, {k: settings.get(k) for k in first}, self._method)
        if found:
            raise ValueError(
                f"the checkpoint in {self._folder} is from another run. It differs in "
                f"{listing(found)}. Build the run as it was, or give another log_dir."
            )

    def _restore(self, parts: list[Content]) -> None:
        """Put the run in the state that the parts hold."""
        method, saved = self._method, parts[0]
        agents, numbers = method.agents, method.oracle.numbers
        if self._stream is not None:  # first, since it may refuse
            source = resharding.source_state(parts, numbers, self._world, self._folder)
            saved = saved | {"source": source}
        elif self._source.loaders is not None:
            by_agent = {
                key: {k: x for part in parts for k, x in part["source"].get(key, {}).items()}
                for key in ("loaders", "epochs")
            }
            saved = saved | {"source": saved["source"] | by_agent}
        # A mode that the user has set since, and that the run did not begin with, is kept.
        is_new = given_mode(agents) not in (None, saved["start"]["mode"])
        if saved["mode"] is not None and not is_new and method.round != saved["round"]:
            agents.train(saved["mode"])
        if identity.describe_network(method.network) != saved["network"]:
            method.network = spread_like(from_tensors(saved["new_network"]), method.network)
        self._restore_method(parts)
        resharding.restore_agents(parts, agents, numbers)
        for local in method.oracle.constraints:
            if local.name in saved["moved_args"]:
                self._restore_args(local, parts)
        self._start.network = saved["start"]["network"]
        owners = {
            "scheduler": self._scheduler,
            "stream": self._stream,
            "source": self._source,
            "monitor": self._monitor,
            "best_round": self._best_round,
        }
        for key, owner in owners.items():
            if owner is not None:
                owner.load_state_dict(copy.deepcopy(saved.get(key)))
        _set_random_state(saved["random"], agents.weight.device)
        self._last_round = method.round

    def _restore_method(self, parts: list[Content]) -> None:
        """Restore the method's state. Settings that the user has changed since are kept."""
        method, settings = self._method, self._settings()
        state = resharding.method_state(parts, method)
        # A hyperparameter that is newer than the checkpoint keeps the value it was built with.
        first = self._start.settings | parts[0]["start"]["settings"]
        state["param_groups"] = [self._start.settings | state["param_groups"][0]]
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
        """Restore a constraint's `args`, which changed during the run."""
        name, args = local.name, []
        for i, arg in enumerate(local.constraint.args):
            field, owners = ("moved_args", name, i), ("holders", name)
            rows = resharding.select_rows(parts, local.numbers, field, owners)
            # In place where possible, since a callback may hold the tensor.
            fits = (rows.shape, rows.dtype) == (arg.shape, arg.dtype) and 0 not in arg.stride()
            args.append(arg.detach().copy_(rows) if fits else rows.to(arg.device))
        local.constraint.args = tuple(args)
        self._start.args[name] = None
