"""Adam on a tracked gradient, joined to normalised multipliers."""

import math
from typing import Any

from torch import Tensor

from torchpenal.agents import Agents
from torchpenal.backend.batches import Batch
from torchpenal.compression import Compressor
from torchpenal.errors import integer, number, positive
from torchpenal.methods.diffusion import Diffusion, require_exact_mixing
from torchpenal.network.network import Network
from torchpenal.parts.adam import TrackedAdam
from torchpenal.parts.duals import logged_prices, prices, start_duals
from torchpenal.parts.mixers import AcceleratedGossip
from torchpenal.parts.normalised_multipliers import NormalisedMultipliers, Pace
from torchpenal.parts.oracle import Oracle
from torchpenal.parts.primal import clip_norm
from torchpenal.parts.schedule import Schedule
from torchpenal.parts.state import Part
from torchpenal.problem import Problem
from torchpenal.tuning.scales import Scales

_AUTOMATIC_LR = 0.015  # for a narrow layer with small weights; `Scales` adapts it to the others
_GOSSIP_STEPS = 2


class AdamDiffusion(Diffusion):
    """Decentralised Adam with Lagrange multipliers, for neural networks under constraints.

        g_k  = q_k grad J_k(w_k) + s_k . grad c_k(w_k) + u_k
        m_k' = gossip(beta1 m_k + (1 - beta1) g_k)
        u_k  = u_k + (what that gossip added)
        v_k  = beta2 v_k + (1 - beta2) ((m_k' - beta1 m_k) / (1 - beta1))^2
        w_k  = gossip(w_k - lr m_k' / sqrt(v_k))          (with Adam's bias corrections)

    The correction `u` makes every agent's `m` follow the network's mean gradient, so non-IID data
    causes no bias. The weights `s` on the constraints `c` come from multipliers that follow each
    violation relative to its usual size. Its convergence is measured, not proved.

    Under `tp.fit` without a scheduler, the step warms up, and decays to zero by the last round.

    Args:
        agents: The agents whose parameters it trains.
        network: Who talks to whom. A matrix of your own must be symmetric.
        problem: The cost and the constraints.
        lr: Adam's step size. The default is 0.015 with a warm-up, made shorter for layers with more
            than 64 inputs, and longer for layers whose weights exceed 1. A pretrained model that
            is trained in full needs its usual, much smaller, step.
        betas: The decay rates of Adam's two moments.
        weight_decay: Decoupled weight decay, as in `torch.optim.AdamW`.
        max_grad_norm: Clips the norm of each agent's corrected gradient `g_k`.
        gossip_steps: How often each gossip mixes, 2 by default. 1 halves the traffic, at some cost
            in accuracy on a sparse network.
        local_steps: The steps between two exchanges.
        compress: How to shorten messages: one of `tp.compression`.
        compile: Whether to compile the gradient. See `PenalizedDiffusion`.
        chunk_size: The most agents to run in one call, which bounds the memory of activations.

    Examples:
        >>> import torch, torchpenal as tp
        >>> cap = tp.Inequality(lambda w, _: w - 1, agents=[0], name="cap")
        >>> agents, network = tp.Agents(torch.tensor(0.0), 4), tp.Network(tp.topologies.ring(4))
        >>> method = tp.AdamDiffusion(agents, network, tp.Problem(lambda w, _: (w - 2) ** 2, [cap]))
        >>> report = tp.fit(method, steps=600)
        >>> report.feasible, round(report.model.item(), 2)
        (True, 1.0)
    """

    supports = frozenset({"strict", "pooled"})
    __read_only__ = ("betas", "weight_decay", "max_grad_norm", "gossip_steps", "eta")

    def __init__(
        self,
        agents: Agents,
        network: Network,
        problem: Problem,
        *,
        lr: float | None = None,
        betas: tuple[float, float] = (0.9, 0.995),
        weight_decay: float = 0.0,
        max_grad_norm: float | None = None,
        gossip_steps: int = _GOSSIP_STEPS,
        local_steps: int = 1,
        compress: Compressor | None = None,
        compile: bool = False,
        chunk_size: int | None = None,
    ) -> None:
        step = _AUTOMATIC_LR if lr is None else lr
        super().__init__(agents, network, problem, step, local_steps, compress, compile, chunk_size)
        self.add_hyperparameters(
            automatic=lr is None,
            betas=_checked_betas(betas),
            weight_decay=number("weight_decay", weight_decay),
            max_grad_norm=None
            if max_grad_norm is None
            else positive("max_grad_norm", max_grad_norm),
        )
        steps = integer("gossip_steps", gossip_steps, low=1)
        self._duals = [
            NormalisedMultipliers(c, network.num_agents) for c in self.oracle.constraints
        ]
        self._adam, self._schedule = TrackedAdam(), Schedule()
        self._moment_gossip = AcceleratedGossip(steps, "m")
        self._weight_gossip = AcceleratedGossip(steps, "w")
        self._scales = Scales(self.oracle, self._duals, self._adam)
        self._latest_lr = 0.0

    def prepare_round(self, w: Tensor, batch: Batch) -> None:
        if self._adam.state is None:
            self._start(w, batch)
        self._adam.start_server(self.exchange)
        self._scales.measure(self.exchange, w, batch, self.param_groups[0]["betas"][1])

    def run_round(self, w: Tensor, batch: Batch) -> Tensor:
        exchange, adam, group = self.exchange, self._adam, self.param_groups[0]
        (beta1, beta2), (lr, scales, pace) = group["betas"], self._pace(w)
        adam.download(exchange)
        g, values = self.oracle.run(self._gradient, self._duals, pace, w, batch)
        for dual, c in zip(self._duals, values, strict=True):
            dual.update(dual.mix(exchange, c), pace)
        g = clip_norm(adam.corrected(g), group["max_grad_norm"])  # g + u
        m = adam.accumulate(g, beta1)  # beta1 m + (1 - beta1) g
        if exchange.is_due:
            adam.absorb(exchange, self._moment_gossip.mix_(exchange, m), g, beta1)  # m', and u
        if group["weight_decay"]:
            w *= 1 - lr * group["weight_decay"]
        w.addcmul_(adam.direction(exchange, g, beta1, beta2), scales, value=-lr)  # lr m' / sqrt(v)
        del g  # gossip needs its memory
        if exchange.is_due:
            self._weight_gossip.mix_(exchange, w)
        return w

    def round_parts(self) -> list[Part[Any]]:
        return [self._adam, self._moment_gossip, self._weight_gossip, *self._duals]

    @staticmethod
    def _gradient(
        oracle: Oracle, duals: list[NormalisedMultipliers], pace: Pace, w: Tensor, batch: Batch
    ) -> tuple[Tensor, list[Tensor | None]]:
        """`q grad J + s . grad c`, and the constraints' values."""
        return oracle.lagrangian_gradient([dual.term(pace) for dual in duals], w, batch)

    def _start(self, w: Tensor, batch: Batch) -> None:
        start_duals(self._duals, self.oracle, self.network.world, w, batch)
        for part in (self._adam, self._moment_gossip, self._weight_gossip, self._scales):
            part.start(w)

    def _pace(self, w: Tensor) -> tuple[float, Tensor, Pace]:
        """The round's step size, each weight's share of it, and what the dual rules need."""
        group, schedule = self.param_groups[0], self._schedule
        schedule.advance_to(self.round)
        factor = schedule.factor(self.round, always_warms_up=group["automatic"])
        lr = self._latest_lr = group["lr"] * factor
        scales = self._scales.state.layer_scales if group["automatic"] else w.new_ones(())
        peak = max(group.get("initial_lr", 0), group["lr"])  # a scheduler sets `initial_lr`
        rate = w.new_full((), math.sqrt(lr / peak) if peak else 0)
        return (
            lr,
            scales,
            Pace(lr * scales.mean(), rate, w.new_full((), schedule.horizon(self.round))),
        )

    def plan_run(self, end: int | None) -> None:
        if end is None or end > self.round:  # a fit with no round to run leaves the plan alone
            self._schedule.plan(self.round, end)

    def check_network(self, network: Network) -> None:
        super().check_network(network)
        require_exact_mixing(self, network)

    @property
    def lr(self) -> float:
        """The step size, before warm-up and decay. Assign a number, or None for the default."""
        return self.param_groups[0]["lr"]

    @lr.setter
    def lr(self, lr: float | None) -> None:
        step = _AUTOMATIC_LR if lr is None else number("lr", lr)
        self.set_hyperparameters({"lr": step, "automatic": lr is None})

    @property
    def multipliers(self) -> dict[str, Tensor]:
        """As for `ExactDiffusion`. They have that meaning only once the run has converged."""
        return prices(self._duals)

    def resume_options(self) -> dict[str, Any]:
        steps = self._weight_gossip.steps
        return super().resume_options() | (
            {} if steps == _GOSSIP_STEPS else {"gossip_steps": steps}
        )

    def logged_scalars(self) -> dict[str, float]:
        return {"lr": self._latest_lr} | logged_prices(self._duals, self.network.world)

    def advice_while_moving(self) -> str:
        if self._schedule.state.end == self.round:  # the step has decayed to zero
            return "a longer fit may lower the cost further"
        return super().advice_while_moving()

    def advice_when_outside(self) -> str:
        return "run a longer fit, or check that a model of this size can meet all the bounds"


def _checked_betas(betas: Any) -> tuple[float, float]:
    if not isinstance(betas, tuple | list) or len(betas) != 2:
        raise TypeError(f"betas is {betas!r}. Give two numbers, such as (0.9, 0.999).")
    first, second = (number(f"betas[{i}]", beta, high=1) for i, beta in enumerate(betas))
    if 1 in (first, second):
        raise ValueError(f"betas is {betas!r}, but both must be below 1.")
    return first, second
