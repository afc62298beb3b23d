"""What all methods share: the round, the gradients and the saved state."""

import copy
import functools
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.optim.optimizer import _global_optimizer_post_hooks, _global_optimizer_pre_hooks

from torchpenal import randomness
from torchpenal.agents import Agents, frozen_and_buffers
from torchpenal.backend.batches import Batch, layout_key, take
from torchpenal.backend.compiling import Compiler
from torchpenal.backend.runner import Runner
from torchpenal.binding import LocalConstraint, LocalProblem
from torchpenal.errors import ReadOnlyAttributes, flag, integer, number, positive, warn
from torchpenal.methods.gradients import Gradients
from torchpenal.methods.ignored import ignored_on, ignored_settings
from torchpenal.methods.inspection import inspect
from torchpenal.network.network import Network
from torchpenal.problem import Problem

STATE_VERSION = 1


def _description(method: "Method") -> dict[str, Any]:
    """What every process must have built alike."""
    agents, template = method.agents, method.agents.template
    frozen = [
        float(tensor.cpu().sum(dtype=torch.float64)) for tensor in frozen_and_buffers(agents)[0]
    ]
    constraints = getattr(method.problem, "constraints", ())
    return {
        "the method": type(method).__name__,
        "the model's parameter shapes": template.shapes,
        "the model's layers": [type(module).__name__ for module in template.modules()],
        "the model's dtype": agents.weight.dtype,
        "the model's frozen parameters (sum)": f"{sum(frozen):.9g}",
        "the constraints": [(repr(c), c.agents, c.pooled, bool(c.strict)) for c in constraints],
    }


class Method(ReadOnlyAttributes, torch.optim.Optimizer):
    """The base class of methods. A subclass writes `update`, and gets the rest.

    Args:
        agents: The weights to move.
        network: Who talks to whom.
        problem: The cost and the constraints.
        lr: The step size.
        chunk_size: The most agents to run in one call, which bounds the memory of activations.

    Attributes:
        round: The rounds done so far.
        memory: What the method remembers between rounds, as tensors with one row an agent. It
            is checkpointed, and follows the agents' device.
    """

    supports: frozenset[str] = frozenset({"penalty", "strict"})
    """Which of the constraints' options `penalty`, `strict` and `pooled` the method honours."""

    def __init__(
        self,
        agents: Agents,
        network: Network,
        problem: Problem,
        *,
        lr: float,
        chunk_size: int | None = None,
    ) -> None:
        if not isinstance(agents, Agents):
            raise TypeError(
                f"agents is a {type(agents).__name__}. Give tp.Agents(model, num_agents)."
            )
        super().__init__([agents.weight], {"lr": positive("lr", lr)})
        self._agents, self._problem = agents, problem
        self.round = 0
        self.memory: dict[str, Tensor] = {}
        self._holder_memory: dict[str, dict[str, Tensor]] = {}  # by constraint; a row a holder
        self._shared_memory: dict[str, Any] = {}  # the same at every agent
        self._network: Network = network
        self.network = network
        if network.world.size > 1:
            network.world.require_same(_description(self))
        chunk_size = None if chunk_size is None else integer("chunk_size", chunk_size, low=1)
        runner = Runner(agents.template, network.local_numbers, chunk_size)
        self.oracle = LocalProblem(problem, runner, network.local_numbers, network.num_agents)
        for local in self.oracle.constraints:
            local.read_args(agents.weight.device)
            for option in sorted({"penalty", "strict", "pooled"}.difference(self.supports)):
                if getattr(local.constraint, option):
                    other = "Penalized" if option == "penalty" else "Exact"
                    raise ValueError(
                        f"{local.label} sets {option}=, which {type(self).__name__} cannot honour. "
                        f"Leave it out, or use tp.{other}Diffusion."
                    )
        self._gradients = Gradients(self.oracle)
        self._placement: tuple[torch.device, torch.dtype] | None = None
        self._scalars: dict[str, tuple[float, Tensor]] = {}
        self._inspected = False
        self._num_settings, self._warned = 0, set[str]()
        self._compiler: Compiler | None = None
        self._planned: tuple[str, int] | None = None

    @property
    def agents(self) -> Agents:
        """The agents. Write into their `weight` to move them."""
        return self._agents

    @agents.setter
    def agents(self, agents: Agents) -> None:
        raise AttributeError("a method keeps its agents. Build a new method for others.")

    @property
    def problem(self) -> Problem:
        """The cost and the constraints."""
        return self._problem

    @problem.setter
    def problem(self, problem: Problem) -> None:
        raise AttributeError(
            "a method keeps its problem. Move a constraint through its args, or build a new "
            "method on the same agents."
        )

    @property
    def lr(self) -> Any:
        """The step size. It can be assigned between rounds."""
        return self.param_groups[0]["lr"]

    @lr.setter
    def lr(self, lr: float) -> None:
        self.param_groups[0]["lr"] = number("lr", lr)

    @property
    def network(self) -> Network:
        """The network. It can be replaced between rounds."""
        return self._network

    @network.setter
    def network(self, network: Network) -> None:
        self.check_network(network)
        self._network = network

    def check_network(self, network: Network) -> None:
        if not isinstance(network, Network):
            raise TypeError(f"network is a {type(network).__name__}. Give tp.Network(graph).")
        numbers = network.local_numbers
        if len(numbers) != len(self.agents):
            here = " in this process" * (network.world.size > 1)
            raise ValueError(
                f"the network has {len(numbers)} agents{here}, but tp.Agents holds "
                f"{len(self.agents)}. Build both for the same number."
            )
        if not torch.equal(numbers, self._network.local_numbers):
            raise ValueError(
                "the new network gives this process other agents than the old one. Shard both "
                "with the same ranks=."
            )

    def update(self, w: Tensor, batch: Batch) -> Tensor:
        """One round: return the new weights, `[N, M]`, from the old ones."""
        raise NotImplementedError(f"{type(self).__name__} must define update(self, w, batch).")

    def step(self, batch: Batch = None) -> Tensor:  # type: ignore[override]
        """Run one round, and return each agent's own cost, `[N]`, detached and unweighted.

        Args:
            batch: What an `AgentData` yields; or None; or tensors `[N, ...]`, alone or in a tuple
                or a dict.
        """
        world = self._network.world
        if world.size == 1:
            return self._step(batch)
        # Ranks that were seeded alike would give their agents the same dropout.
        seed = randomness.key(torch.initial_seed(), world.rank, self.round)
        with world.failing_together(), randomness.seeded(seed, self._agents.weight.device):
            return self._step(batch)

    def _step(self, batch: Batch) -> Tensor:
        w = self._agents._parameters["weight"].detach()  # type: ignore[union-attr]
        tracked = torch.is_grad_enabled()
        torch._C._set_grad_enabled(False)  # `no_grad` costs a twentieth of a compiled round
        try:
            batch = self._prepare(w, batch)
            self._network.begin_round(self.round)
            self._gradients.costs = None
            new = self.update(w, batch)
            costs = self._gradients.costs
            costs = self.oracle.costs(w, batch).clone() if costs is None else costs
            if new is not w:
                if not isinstance(new, Tensor) or new.shape != w.shape:
                    found = f"shape {tuple(new.shape)}" if isinstance(new, Tensor) else repr(new)
                    raise ValueError(
                        f"update returned {found}, but the agents' weights have shape "
                        f"{tuple(w.shape)}. Return one row an agent."
                    )
                w.copy_(new)
        finally:
            torch._C._set_grad_enabled(tracked)
        self.round += 1
        return costs

    def _prepare(self, w: Tensor, batch: Batch) -> Batch:
        if self._placement != (w.device, w.dtype):
            self._follow(w)
        self._warn_of_ignored()
        bound = self.oracle
        batch = bound.prepare(w, *frozen_and_buffers(self._agents), batch)
        if not self._inspected:
            settings = {k: v for k, v in self.param_groups[0].items() if k != "params"}
            self._network.world.require_same(
                {"the method's settings": settings | self.resume_options()}
            )
            inspect(bound, w, batch)
            self._inspected = True
        if self._compiler is not None and self._planned != (layout_key(batch), bound.runner.epoch):
            for team in self._teams:  # planning reads values, so compiled code cannot do it
                terms = [local.value_term() if local else bound.cost_term() for local in team]
                bound.runner.plan(terms, w, batch)
            self._planned = (layout_key(batch), bound.runner.epoch)
        return batch

    def _warn_of_ignored(self) -> None:
        group, sentences = self.param_groups[0], [*ignored_on(self._agents)]
        if len(group) != self._num_settings:
            self._num_settings = len(group)
            if type(self).__module__.startswith("torchpenal."):  # a user's class may read any key
                honoured = [key for key in self.defaults if key in group]
                sentences += ignored_settings(group, honoured, type(self).__name__)
        for sentence in sentences:
            if sentence not in self._warned:
                self._warned.add(sentence)
                warn(sentence)

    def add_hyperparameters(self, **settings: Any) -> None:
        """Add settings that the method reads from its parameter group."""
        self.defaults.update(settings)
        self.param_groups[0].update(settings)

    def _compile_if(self, compile: bool, teams: Sequence[Sequence[LocalConstraint | None]]) -> None:
        """`teams` lists the terms of each gradient that a round takes. None is the cost."""
        self._compiler, self._teams = Compiler() if flag("compile", compile) else None, teams

    def _locally(self, fn: Callable[..., Tensor], *arguments: Any) -> Tensor:
        """`fn(gradients, *arguments)`, compiled if that was asked for."""
        compiler, runner = self._compiler, self.oracle.runner
        if compiler is not None and runner.looped:
            compiler.give_up(f"{min(runner.looped)} runs in a loop")
        if compiler is None or compiler.failed or runner.tracing:
            return fn(self._gradients, *arguments)
        return compiler(fn, self._gradients, *arguments)

    def _follow(self, w: Tensor) -> None:
        """Move the state to wherever the agents have gone."""
        self._placement = (w.device, w.dtype)
        self._scalars.clear()
        for store in (self.memory, self._shared_memory, *self._holder_memory.values()):
            for name, value in store.items():
                if isinstance(value, Tensor) and value.ndim:
                    keeps_dtype = not value.is_floating_point() or name.startswith("noise/arg")
                    store[name] = value.to(w.device) if keeps_dtype else value.to(w)

    def _scalar(self, name: str, value: float) -> Tensor:
        """A number as a tensor, so that compiled code takes a new value without recompiling."""
        known = self._scalars.get(name)
        if known is None or known[0] != value:
            known = self._scalars[name] = (value, self.agents.weight.new_full((), value))
        return known[1]

    def cost_gradient(self, w: Tensor, batch: Batch) -> Tensor:
        """`q_k grad J_k(w_k)` for every agent, `[N, M]`."""
        return self._gradients.of_cost(w, batch)

    def penalty_gradient(self, w: Tensor, batch: Batch) -> Tensor:
        """`grad p_k(w_k)` for every agent, `[N, M]`, where `p_k` sums the agent's penalties."""
        return self._gradients.of_penalties(self.oracle.constraints, w, batch)

    def constraint_values(self, w: Tensor, batch: Batch) -> dict[str, Tensor]:
        """For each constraint's name, its value at every agent, `[N, ...]`.

        It is the `strict` value if there is one. An agent that does not hold the constraint has
        `-inf` for an inequality and 0 for an equality, so it always meets it.
        """
        values = {}
        for local, value in zip(self.oracle.constraints, self.oracle.values(w, batch), strict=True):
            whole = w.new_full((len(w), *(() if value is None else value.shape[1:])), local.missing)
            if value is not None:
                whole[slice(None) if local.rows is None else local.rows] = value.to(w.dtype)
            values[local.name] = whole
        return values

    def constraint_gradient(self, w: Tensor, batch: Batch, slopes: dict[str, Tensor]) -> Tensor:
        """The sum of `slopes[name][k] . grad g_k(w_k)` for every agent, `[N, M]`.

        `slopes` has the form of `constraint_values`, and may leave constraints out.
        """
        if unknown := set(slopes) - set(self.problem.names):
            raise ValueError(
                f"slopes names {sorted(unknown)}, but the constraints are {self.problem.names}."
            )
        named = [local for local in self.oracle.constraints if local.name in slopes]
        terms = [local.pull_term(take(slopes[local.name], local.rows)) for local in named]
        return self.oracle.runner.gradient(terms, w, batch)[0]

    def state_dict(self) -> dict[str, Any]:
        """A copy of all that the method remembers. The weights are in `agents.state_dict()`."""
        return copy.deepcopy(self._state())

    def _state(self) -> dict[str, Any]:
        return super().state_dict() | {
            "version": STATE_VERSION,
            "method": type(self).__name__,
            "round": self.round,
            "memory": self.memory,
            "holder_memory": self._holder_memory,
            "shared_memory": self._shared_memory,
        }

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Go on from where `state_dict` was taken."""
        if state_dict.get("method") != type(self).__name__:
            raise ValueError(
                f"the state is from {state_dict.get('method', 'another optimiser')}, but this is "
                f"{type(self).__name__}. Load it into the method that saved it."
            )
        if state_dict["version"] > STATE_VERSION:
            raise ValueError(
                f"the state has format {state_dict['version']}, but this torchpenal reads up to "
                f"{STATE_VERSION}. Upgrade torchpenal."
            )
        rows = {len(tensor) for tensor in state_dict["memory"].values()} - {len(self.agents)}
        strangers = set(state_dict["holder_memory"]) - set(self.problem.names)
        if rows or strangers:
            found = f"{rows.pop()} agents" if rows else f"the constraints {sorted(strangers)}"
            raise ValueError(
                f"the state is for {found}, but this method has {len(self.agents)} agents and "
                f"the constraints {list(self.problem.names)}. Build it as it was when saved."
            )
        state = copy.deepcopy(state_dict)
        super().load_state_dict(state)
        self.round, self.memory = state["round"], state["memory"]
        self._holder_memory, self._shared_memory = state["holder_memory"], state["shared_memory"]
        self._follow(self.agents.weight)

    def __getstate__(self) -> dict[str, Any]:
        # A scheduler wraps `step` on the instance, and the wrapper is tied to this object.
        return {name: value for name, value in vars(self).items() if name != "step"}

    @staticmethod
    def profile_hook_step(func: Callable[..., Any]) -> Callable[..., Any]:
        """Take `Optimizer`'s wrapper of `step`, which is slow, only if something listens."""
        wrapped = torch.optim.Optimizer.profile_hook_step(func)

        @functools.wraps(func)
        def step(self: "Method", *args: Any, **kwargs: Any) -> Any:
            listening = (
                self._optimizer_step_pre_hooks
                or self._optimizer_step_post_hooks
                or _global_optimizer_pre_hooks
                or _global_optimizer_post_hooks
                or torch.autograd.profiler._is_profiler_enabled
            )
            return (wrapped if listening else func)(self, *args, **kwargs)

        return step

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """Refuse further parameters: a method moves its agents' weights and nothing else."""
        if self.param_groups:
            raise ValueError("a method has one parameter group. Put the parameters in the agents.")
        super().add_param_group(param_group)

    def resume_options(self) -> dict[str, Any]:
        """Choices that shape the recursion, on which processes and a resumed run must agree."""
        return {}

    def set_hyperparameters(self, settings: dict[str, Any]) -> None:
        """Take new values of `lr` and its like."""
        self.param_groups[0].update(settings)

    def reset_state(self) -> None:
        """Drop the state, which a blown-up run has spoilt."""
        self.memory, self._holder_memory, self._shared_memory = {}, {}, {}

    def logged_scalars(self) -> dict[str, float]:
        """The method's own scalars, for the log."""
        return {"lr": self.lr}

    def advice_when_outside(self) -> str:
        """What to change when the run has settled outside its constraints."""
        return "lower lr, or use tp.ExactDiffusion"

    def advice_on_divergence(self) -> str:
        return f"Lower lr (now {self.lr:g})"


def live_state(method: Method) -> dict[str, Any]:
    """`state_dict()` without its copy of every tensor."""
    return method._state()
