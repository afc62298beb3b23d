"""What all methods share: the round, the gradients and the saved state."""

import copy
from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

from torchpenal.agents import Agents
from torchpenal.batching.batches import Batch, take
from torchpenal.batching.plans import Term
from torchpenal.batching.runner import Runner
from torchpenal.binding import BoundProblem, Held
from torchpenal.errors import number, positive, whole
from torchpenal.methods.inspection import inspect
from torchpenal.network.network import Network
from torchpenal.penalties import Quadratic
from torchpenal.problem import Problem

STATE_VERSION = 1


def descend(w: Tensor, step: Tensor, gradient: Tensor) -> Tensor:
    """`w - step * gradient`, written over the gradient to spare an allocation."""
    if torch.compiler.is_compiling():
        return w - step * gradient
    return torch.addcmul(w, step, gradient, value=-1, out=gradient)


def _penalty_term(held: Held) -> Term:
    penalty = held.constraint.penalty or Quadratic()

    def penalised(model: Any, batch: Batch, *args: Tensor) -> tuple[Tensor, Tensor]:
        smooth, value = held.both(model, batch, args)
        if value is not smooth:  # the true value, with the stand-in's gradient
            smooth = smooth.clamp(min=torch.finfo(smooth.dtype).min)
            value = value + (smooth - smooth.detach())
        return penalty(held.constraint.violation(value)).sum(), value

    return held.term(penalised)


class Method(torch.optim.Optimizer):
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
        chunk_size = None if chunk_size is None else whole("chunk_size", chunk_size, low=1)
        runner = Runner(agents._template, chunk_size)
        self._bound = BoundProblem(problem, runner, network._local_numbers(), network.num_agents)
        for held in self._bound.constraints:
            held.read_args(agents.weight.device)
            for option in sorted({"penalty", "strict", "pooled"} - self.supports):
                if getattr(held.constraint, option):
                    other = "Penalized" if option == "penalty" else "Exact"
                    raise ValueError(
                        f"{held.label} sets {option}=, which {type(self).__name__} cannot honour. "
                        f"Leave it out, or use tp.{other}Diffusion."
                    )
        self._costs: Tensor | None = None
        self._placement: tuple[torch.device, torch.dtype] | None = None
        self._scalars: dict[str, tuple[float, Tensor]] = {}
        self._inspected = False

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
        self._check_network(network)
        self._network = network

    def _check_network(self, network: Network) -> None:
        if not isinstance(network, Network):
            raise TypeError(f"network is a {type(network).__name__}. Give tp.Network(graph).")
        numbers = network._local_numbers()
        if len(numbers) != len(self.agents):
            raise ValueError(
                f"the network has {len(numbers)} agents, but tp.Agents holds {len(self.agents)}. "
                "Build both for the same number."
            )
        if not torch.equal(numbers, self._network._local_numbers()):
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
            batch: None, a tensor, a tuple or dict of tensors whose first dimension is the agent,
                or what an `AgentData` yields.
        """
        with torch.no_grad():
            w = self.agents.weight.detach()
            batch = self._prepare(w, batch)
            self._network._advance(self.round)
            self._costs = None
            new = self.update(w, batch)
            costs = self._bound.costs(w, batch) if self._costs is None else self._costs
            if new is not w:
                if new.shape != w.shape:
                    raise ValueError(
                        f"update returned shape {tuple(new.shape)}, but the agents' weights have "
                        f"shape {tuple(w.shape)}. Return one row an agent."
                    )
                w.copy_(new)
        self.round += 1
        return costs

    def _prepare(self, w: Tensor, batch: Batch) -> Batch:
        if self._placement != (w.device, w.dtype):
            self._follow(w)
        batch = self._bound.prepare(w, *self.agents._other_tensors(), batch)
        if not self._inspected:
            inspect(self._bound, w, batch)
            self._inspected = True
        return batch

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
        return self._gradient_with_cost([], w, batch)[0]

    def penalty_gradient(self, w: Tensor, batch: Batch) -> Tensor:
        """`grad p_k(w_k)` for every agent, `[N, M]`, where `p_k` sums the agent's penalties."""
        return self._penalty_gradient(self._bound.constraints, w, batch)

    def constraint_values(self, w: Tensor, batch: Batch) -> dict[str, Tensor]:
        """For each constraint's name, its value at every agent, `[N, ...]`.

        It is the `strict` value if there is one. An agent that does not hold the constraint has
        `-inf` for an inequality and 0 for an equality, so it always meets it.
        """
        values = {}
        for held, value in zip(self._bound.constraints, self._bound.values(w, batch), strict=True):
            whole = w.new_full((len(w), *(() if value is None else value.shape[1:])), held.missing)
            if value is not None:
                whole[slice(None) if held.rows is None else held.rows] = value.to(w.dtype)
            values[held.name] = whole
        return values

    def constraint_gradient(self, w: Tensor, batch: Batch, slopes: dict[str, Tensor]) -> Tensor:
        """The sum of `slopes[name][k] . grad g_k(w_k)` for every agent, `[N, M]`.

        `slopes` has the form of `constraint_values`, and may leave constraints out.
        """
        if unknown := set(slopes) - set(self.problem.names):
            raise ValueError(
                f"slopes names {sorted(unknown)}, but the constraints are {self.problem.names}."
            )
        named = [held for held in self._bound.constraints if held.name in slopes]
        terms = [held.pull_term(take(slopes[held.name], held.rows)) for held in named]
        return self._bound.runner.gradient(terms, w, batch)[0]

    def _penalty_gradient(self, constraints: Iterable[Held], w: Tensor, batch: Batch) -> Tensor:
        return self._bound.runner.gradient([_penalty_term(c) for c in constraints], w, batch)[0]

    def _gradient_with_cost(
        self, terms: list[Term], w: Tensor, batch: Batch
    ) -> tuple[Tensor, list[Tensor | None]]:
        cost = self._bound.cost_term(updates_buffers=True)
        gradient, values = self._bound.runner.gradient([cost, *terms], w, batch)
        self._costs = w.new_zeros(w.shape[0]) if values[0] is None else values[0]
        return gradient, values[1:]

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

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """Refuse further parameters: a method moves its agents' weights and nothing else."""
        if self.param_groups:
            raise ValueError("a method has one parameter group. Put the parameters in the agents.")
        super().add_param_group(param_group)

    def _resettle(self, settings: dict[str, Any]) -> None:
        """Take new values of `lr` and its like."""
        self.param_groups[0].update(settings)

    def _forget(self) -> None:
        """Drop the state, which a blown-up run has spoilt."""
        self.memory, self._holder_memory, self._shared_memory = {}, {}, {}

    def _logged(self) -> dict[str, float]:
        """The method's own scalars, for the log."""
        return {"lr": self.lr}

    def _advice_when_outside(self) -> str:
        """What to change when the run has settled outside its constraints."""
        return "lower lr, or use tp.ExactDiffusion"

    def _advice_on_divergence(self) -> str:
        return f"Lower lr (now {self.lr:g})"
