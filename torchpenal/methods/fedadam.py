"""FedAdam: plain steps at the clients, Adam at the server, and multipliers for the constraints."""

import math
import os
from typing import Any

import torch
from torch import Tensor

from torchpenal.agents import Agents, shared_weights
from torchpenal.backend.batches import Batch
from torchpenal.compression import Compressor
from torchpenal.errors import positive
from torchpenal.methods.adaptive import AUTOMATIC_LR, AdaptiveMethod, checked_betas
from torchpenal.methods.base import federation_of
from torchpenal.methods.builtin import ServerMethod
from torchpenal.network.aggregator import MEAN
from torchpenal.network.network import Network
from torchpenal.parts.duals import start_duals
from torchpenal.parts.normalised_multipliers import NormalisedMultipliers
from torchpenal.parts.schedule import Schedule
from torchpenal.parts.server_adam import LocalPaths, ServerAdam
from torchpenal.parts.server_multipliers import ServerMultipliers
from torchpenal.problem import Problem
from torchpenal.tuning.scales import Scales

K = lambda n, d: float(os.environ.get(n, d))
_LOCAL_DISTANCE = K("DIST", 1.0)  # in full steps of the server, for a client's path in an exchange
_LEAST_LOCAL_SHARE = 0.01  # of that, since a shorter move would drown in rounding
_MOST_CATCHING_UP = K(
    "CATCH", 5.0
)  # a seldom drawn multiplier's step, in usual ones; more overshoots


class FedAdam(AdaptiveMethod, ServerMethod):
    """Adam at a server, for many clients that are seldom drawn, with every kind of constraint.

        w_k = w_k - local_lr grad J_k(w_k)                  K times, from the server's model z
        d_k = z - w_k + K local_lr s_k . grad c_k(z) / q_k
        z   = z - lr Adam(sum_k q_k d_k / sum_k q_k)        over those who took part

    Without constraints, this is the method of [Reddi and others (2021)](https://arxiv.org/abs/2003.00295),
    with `torch.optim.Adam`'s bias corrections. A client measures its constraints `c` once in an
    exchange, at the server's model, so its own drift cannot make them look met. Their weights `s`
    follow `AdamDiffusion`'s rule. Its convergence is measured, not proved.

    Under `tp.fit` without a scheduler, the step warms up, and decays to zero by the last exchange.
    A given `lr` stays as it is if there are no constraints.

    Args:
        agents: The agents whose parameters it trains. They may be stateless.
        network: A `tp.Network.server`.
        problem: The cost and the constraints.
        lr: The server's step size. The default is that of `AdamDiffusion`.
        local_lr: The clients' step size. By default a client goes about as far in an exchange as
            the server's step may.
        betas: The decay rates of Adam's two moments.
        eps: Adam's `eps`. It is added to the size of the mean move; or, without `local_lr`, of the
            gradient that this stands for.
        local_steps: The steps between two exchanges.
        local_epochs: In place of `local_steps`, each client's passes over its own data. A round is
            then a whole exchange.
        compress: How to shorten the clients' messages: one of `tp.compression`.
        compile: Whether to compile the cost's gradient. See `PenalizedDiffusion`.
        chunk_size: The most agents to run in one call, which bounds the memory of activations.

    Examples:
        >>> import torch, torchpenal as tp
        >>> agents = tp.Agents(torch.tensor(0.0), 1000, stateless=True)
        >>> problem = tp.Problem(lambda w, _: (w - 2) ** 2, [tp.Inequality(lambda w, _: w - 1)])
        >>> method = tp.FedAdam(agents, tp.Network.server(1000, participation=0.01), problem)
        >>> report = tp.fit(method, steps=400)
        >>> report.feasible, round(report.model.item(), 2)
        (True, 1.0)
    """

    __read_only__ = ("local_epochs", "local_lr", "betas", "eps", "eta")

    def __init__(
        self,
        agents: Agents,
        network: Network,
        problem: Problem,
        *,
        lr: float | None = None,
        local_lr: float | None = None,
        betas: tuple[float, float] = (0.9, 0.99),
        eps: float = 1e-8,
        local_steps: int = 1,
        local_epochs: int | None = None,
        compress: Compressor | None = None,
        compile: bool = False,
        chunk_size: int | None = None,
    ) -> None:
        super().__init__(
            agents,
            network,
            problem,
            lr=AUTOMATIC_LR if lr is None else lr,
            local_steps=local_steps,
            local_epochs=local_epochs,
            compress=compress,
            compile=compile,
            chunk_size=chunk_size,
        )
        federation_of(self).judges_deployed_model = True
        self.add_hyperparameters(
            automatic=lr is None,
            local_lr=None if local_lr is None else positive("local_lr", local_lr),
            betas=checked_betas(betas),
            eps=positive("eps", eps),
        )
        constraints, count = self.oracle.constraints, network.num_agents
        # Of each pair, the first round starts one.
        self._at_clients = [NormalisedMultipliers(local, count) for local in constraints]
        self._at_server = [ServerMultipliers(local, count) for local in constraints]
        self.duals = list(self._at_clients)
        self._adam, self._paths, self.schedule = ServerAdam(), LocalPaths(), Schedule()
        self.scales = Scales(self.duals, self._strength)

    def begin_round(self, w: Tensor, batch: Batch) -> None:
        if self._adam.state is None:
            self._place_duals(self._single_bounds(w))
            start_duals(self.duals, self.oracle, self.network.world, w, batch)
            self._adam.start(shared_weights(self.agents)[0])
            self._paths.start(w)
            self.scales.start(w)
            self.scales.scale_layers(self.server, self.oracle, self.server.cohort.of(w))
        self._lr, self._scales, self._pace = self.pace(self.server.number, w)
        full = self.param_groups[0]["lr"] or AUTOMATIC_LR
        length = torch.linalg.vector_norm(self._scales.expand(w.shape[1]))
        self._distance = _LOCAL_DISTANCE * max(self._lr, _LEAST_LOCAL_SHARE * full) * length

    def _single_bounds(self, w: Tensor) -> list[bool]:
        """For each constraint, whether it is pooled, or the same function at every holder."""
        differing = self.oracle.reading_data(w, self.network.world)
        return [
            constraint.pooled or not (constraint.args or name in differing or self.agents.personal)
            for name, constraint in zip(self.problem.names, self.problem.constraints, strict=True)
        ]

    def _place_duals(self, at_server: list[bool]) -> None:
        pairs = zip(self._at_clients, self._at_server, at_server, strict=True)
        self.duals[:] = [common if is_single else own for own, common, is_single in pairs]

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        super().load_state_dict(state_dict)
        self._place_duals([dual.state is not None for dual in self._at_server])

    def _local_lr(self) -> Any:
        return self.param_groups[0]["local_lr"] or self._paths.step_size(self._distance)

    def adapt(self, w: Tensor, batch: Batch) -> Tensor:
        """A client's step."""
        gradient = self.cost_gradient(w, batch)
        self._paths.record(gradient)
        return w.sub_(gradient.mul_(self._local_lr()))

    def combine(self, psi: Tensor, w: Tensor, batch: Batch) -> Tensor:
        server, paths = self.server, self._paths
        path, steps = mean = server.aggregate(paths.state.own)
        longest = paths.state.longest.where(paths.state.longest > 0, path)[0]
        local_lr = self.param_groups[0]["local_lr"] or self._distance / longest.where(
            longest > 0, 1
        )
        # The move that a gradient of 1 causes in an exchange.
        self._reach = steps.clamp(min=1) * local_lr
        paths.finish(mean)
        z = server.with_model(psi)
        self.scales.measure(server, self.oracle, z, batch, self._gradient_norms)
        if self.duals:
            psi.addcmul_(self._pull(z, batch), self._reach, value=-1)
        return super().combine(psi, w, batch)

    def _pull(self, z: Tensor, batch: Batch) -> Tensor:
        """`s . grad c / q` at the server's model, and the multipliers' step."""
        server, pace, q = self.server, self._pace, self.oracle.weights
        terms = [dual.term(pace) for dual in self.duals]
        pull, values = self.oracle.runner.gradient(terms, z, batch)
        gap = min(self.network.num_agents / self.network.cohort_size, _MOST_CATCHING_UP)
        for dual, c in zip(self.duals, values, strict=True):
            if isinstance(dual, ServerMultipliers):
                dual.update(dual.collect(server, c), pace)
            else:
                dual.update(dual.as_state(c), pace._replace(rate=pace.rate * gap))
        if q is None:
            return pull
        usual = server.total(q[:, None]) / server.network.cohort_size
        return pull.mul_((usual / q).where(q > 0, 0)[:, None])

    def server_step(self, model: Tensor, move: Tensor) -> Tensor:
        """Adam's step on minus the clients' mean move."""
        group = self.param_groups[0]
        gradient = -move if group["local_lr"] else move / -self._reach
        direction = self._adam.direction(gradient, group["betas"], group["eps"])
        scales = self.server.messages.shared(self._scales) if self._scales.ndim else self._scales
        return model.addcmul(direction, scales, value=-self._lr)

    def _gradient_norms(self) -> Tensor:
        norms = self._adam.gradient_norms(self.param_groups[0]["betas"][1])
        norms = norms / self._reach if self.param_groups[0]["local_lr"] else norms
        return torch.cat([norms, torch.ones_like(norms[:1])])[None]

    def _strength(self, holders: int) -> float:
        """How much harder than the mean gradient a holder pulls, to make itself felt in the mean."""
        agents, drawn = self.network.num_agents, self.network.cohort_size
        return min(agents / holders, math.sqrt(drawn * agents / holders))

    def steps_in(self, rounds: int) -> int:
        return rounds // self.local_steps

    def plan_run(self, end: int | None) -> None:
        super().plan_run(end if self.duals or self.param_groups[0]["automatic"] else None)

    def advice_when_outside(self) -> str:
        if self.network.aggregator != MEAN and not all(dual.is_global for dual in self.duals):
            return (
                f"the server's {type(self.network.aggregator).__name__} discards the pull of a few "
                "holders as it does faulty clients, so pool the constraint or use the mean"
            )
        return super().advice_when_outside()
