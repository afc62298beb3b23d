"""Exact diffusion joined to the method of multipliers."""

from typing import Any

import torch
from torch import Tensor

from torchpenal import randomness
from torchpenal.agents import Agents
from torchpenal.backend.batches import Batch
from torchpenal.errors import number, positive
from torchpenal.methods import tuning
from torchpenal.methods.base import Method
from torchpenal.methods.gradients import Gradients, descend
from torchpenal.methods.multipliers import Multipliers, blank_state
from torchpenal.network.network import Network
from torchpenal.problem import Problem


def _adapt(
    gradients: Gradients,
    duals: list[Multipliers],
    w: Tensor,
    u: Tensor,
    batch: Batch,
    mu: Tensor,
    reach: Tensor | None,
    margins: list[Tensor],
) -> Tensor:
    """What each agent does by itself: its multipliers' step, and `psi`."""
    gradient, values = gradients.of_cost_and([dual.term() for dual in duals], w, batch)
    for dual, value, margin in zip(duals, values, margins, strict=True):
        dual.update(value, margin)
    gradient += u
    if reach is None:
        return descend(w, mu, gradient)
    gradient *= mu
    lengths = torch.linalg.vector_norm(gradient, dim=1, keepdim=True)
    return descend(w, reach / lengths.clamp(min=reach), gradient)


class ExactDiffusion(Method):
    """Reaches the constrained optimum itself, with steps that it measures.

        s_k      = max(lambda_k + 2 eta g_k(w_k), 0)      (no max for equalities)
        lambda_k = (lambda_k + s_k) / 2
        psi_k    = w_k - lr * (q_k grad J_k(w_k) + s_k . grad g_k(w_k) + u_k)
        w_k      = (psi_k + sum_l A[l, k] psi_l) / 2
        u_k      = u_k + (psi_k - w_k) / lr

    The multipliers `lambda` remove the bias of a finite penalty, and the correction `u` that of
    agents who pull in different directions. Its convergence is measured, not proved.

    Args:
        agents: The weights to move.
        network: It must be symmetric.
        problem: The cost and the constraints.
        lr: The step size. By default it is measured from the problem as the run goes, and a
            scheduler multiplies it.
        eta: The stiffness of the constraints. By default each element gets its own.
        compile: Whether to compile the local update. See `PenalizedDiffusion`.
        chunk_size: The most agents to run in one call, which bounds the memory of activations.

    Examples:
        >>> import torch, torchpenal as tp
        >>> cap = tp.Inequality(lambda w, _: w - 1, agents=[0], name="cap")
        >>> agents, network = tp.Agents(torch.tensor(0.0), 4), tp.Network(tp.topologies.ring(4))
        >>> problem = tp.Problem(lambda w, _: (w - 2) ** 2, [cap])
        >>> method = tp.ExactDiffusion(agents, network, problem)
        >>> report = tp.fit(method, steps=200)
        >>> round(report.model.item(), 3), round(method.multipliers["cap"].item(), 3)
        (1.0, 8.0)
    """

    supports = frozenset({"strict", "pooled"})

    def __init__(
        self,
        agents: Agents,
        network: Network,
        problem: Problem,
        *,
        lr: float | None = None,
        eta: float | None = None,
        compile: bool = False,
        chunk_size: int | None = None,
    ) -> None:
        # With an automatic step, the group's lr is the factor that a scheduler applies to it.
        factor = 1.0 if lr is None else lr
        super().__init__(agents, network, problem, lr=factor, chunk_size=chunk_size)
        eta = None if eta is None else number("eta", eta)
        self.add_hyperparameters(automatic=lr is None, eta=eta)
        self._duals: list[Multipliers] = []
        self._compile_if(compile, [[None, *self.oracle.constraints]])

    def check_network(self, network: Network) -> None:
        super().check_network(network)
        if not network.symmetric:
            raise ValueError(
                "the network's matrix is not symmetric, but ExactDiffusion needs both ends of a "
                "link to give it the same weight. Use tp.Network(graph), or PenalizedDiffusion."
            )

    def _given(self, name: str) -> float | None:
        group = self.param_groups[0]
        return None if name == "lr" and group["automatic"] else group[name]

    @property
    def lr(self) -> float | None:
        """The step size. Assign a number to fix it, or None to have it measured.

        A measured step may differ by coordinate. This is the smallest, or None before any round.
        """
        group, least = self.param_groups[0], self._shared_memory.get("least_mu")
        return (least and least * group["lr"]) if group["automatic"] else group["lr"]

    @lr.setter
    def lr(self, lr: float | None) -> None:
        self.set_hyperparameters(
            {"lr": 1.0 if lr is None else positive("lr", lr), "automatic": lr is None}
        )

    @property
    def eta(self) -> float | None:
        """The stiffness. Assign a number to fix it, or None to have it measured.

        Measured ones differ by element. This is the largest, or None before any round.
        """
        eta = self._given("eta")
        return self._shared_memory.get("largest_eta") if eta is None else eta

    @eta.setter
    def eta(self, eta: float | None) -> None:
        self.set_hyperparameters({"eta": None if eta is None else number("eta", eta)})

    def set_hyperparameters(self, settings: dict[str, Any]) -> None:
        group, notes = self.param_groups[0], self._shared_memory
        before = (group["automatic"], group["eta"] is None)
        group.update(settings)
        if notes and before != (group["automatic"], group["eta"] is None):
            notes["due"] = notes["age"]

    @property
    def multipliers(self) -> dict[str, Tensor]:
        """For each constraint's name, its multipliers, with one row a holder.

        A multiplier is how much the optimal cost would fall for each unit that the bound is
        loosened. A pooled constraint has one bound, and each holder gives its estimate of that
        one price. The dict is empty before the first round.
        """
        prices = {}
        for dual in self._duals:
            price = dual.at_holders(dual.clip(dual.state["multiplier"]))
            holders = dual.local.constraint.agents or range(self._network.num_agents)
            prices[dual.local.name] = price * (len(holders) if dual.pooled else 1)
        return prices

    def update(self, w: Tensor, batch: Batch) -> Tensor:
        """One round of the recursion."""
        mu, reach, margins = self._steps(w, batch)
        u = self.memory["u"]
        psi = self._locally(_adapt, self._duals, w, u, batch, mu, reach, margins)
        differences = self._network.differences(psi)  # psi - A psi
        torch.add(psi, differences, alpha=-0.5, out=w)
        if self.param_groups[0]["lr"]:  # a scheduler may reach zero
            u.addcdiv_(differences, mu, value=0.5)
        for dual in self._duals:
            if dual.pooled:
                dual.diffuse(self._network)
        return w

    def _steps(self, w: Tensor, batch: Batch) -> tuple[Tensor, Tensor | None, list[Any]]:
        """The round's step, the longest move it may make, and the constraints' margins."""
        if not self._shared_memory:
            self._start(w, batch)
        notes, group = self._shared_memory, self.param_groups[0]
        if tuning.is_due(notes) and not w.is_meta:
            tuning.Review(self, w, batch).run()
        notes["age"] += 1
        if group["eta"] != notes["eta"]:
            notes["eta"] = group["eta"]
            for dual in self._duals if group["eta"] is not None else ():
                dual.state["rho"].fill_(2 * group["eta"])
        count = self._network.num_agents
        margins = [self._scalar(d.local.label, d.margin(notes["age"], count)) for d in self._duals]
        lr = self._scalar("lr", group["lr"])
        if not group["automatic"]:
            if self._compiler is not None and "least_mu" in notes:  # the form that was compiled
                return lr.repeat(w.shape[1]), self._scalar("reach", 1e30), margins
            return lr, None, margins
        mu = notes["mu"] if group["lr"] == 1 else notes["mu"] * lr
        return mu, self._scalar("reach", notes["reach"] * (group["lr"] or 1)), margins

    def _start(self, w: Tensor, batch: Batch) -> None:
        bound = self.oracle
        with randomness.keeping_random_state(w.device):
            values = bound.values(w, batch, smooth=True)
        own = [None if value is None else tuple(value.shape[1:]) for value in values]
        shapes = zip(*self._network.world.gather(own), strict=True)
        self._holder_memory = {
            local.name: blank_state(local, list(shape), w)
            for local, shape in zip(bound.constraints, shapes, strict=True)
        }
        self.memory = {"u": torch.zeros_like(w)}
        self._shared_memory = {
            "age": 0,  # rounds since this state began
            "due": 0,  # the age at which to measure the steps again
            "balanced": False,
            "noisy": [False] * (1 + len(bound.constraints)),  # the cost, then the constraints
            "mu": torch.ones_like(w[0]),
            "reach": 1.0,
            "eta": None,
        }
        self._bind_duals()

    def _bind_duals(self) -> None:
        flags = self._shared_memory.get("noisy", [])[1:]
        self._duals = [
            Multipliers(local, self._holder_memory[local.name], noisy)
            for local, noisy in zip(self.oracle.constraints, flags, strict=False)
        ]

    def _follow(self, w: Tensor) -> None:
        super()._follow(w)
        self._bind_duals()

    def reset_state(self) -> None:
        super().reset_state()
        self._bind_duals()

    def logged_scalars(self) -> dict[str, Any]:
        scalars = {"lr": self.lr, "eta": self.eta}
        for dual, prices in zip(self._duals, self.multipliers.values(), strict=True):
            total = float(self._network.world.sum(prices.abs().sum()))
            holders = dual.local.constraint.agents or range(self._network.num_agents)
            scalars[f"multiplier/{dual.local.name}"] = total / (len(holders) if dual.pooled else 1)
        return scalars

    def advice_when_outside(self) -> str:
        if self._given("lr") is not None or self._given("eta") is not None:
            return "leave out lr and eta, so that they are measured"
        return "check that the bounds can hold together, and loosen one"

    def advice_on_divergence(self) -> str:
        if self._given("lr") is None and self._given("eta") is None:
            return f"Check that the cost has a minimum, or give a lower lr than {self.lr or 1:g}"
        return f"Lower lr (now {self.lr or 0:g}) or eta (now {self.eta or 0:g}), or leave both out"
