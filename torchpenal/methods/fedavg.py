"""Federated averaging, the baseline of every federated-learning paper."""

from torch import Tensor

from torchpenal.agents import Agents
from torchpenal.backend.batches import Batch, take
from torchpenal.errors import number
from torchpenal.methods.diffusion import Diffusion
from torchpenal.network.network import Network
from torchpenal.problem import Problem


class FedAvg(Diffusion):
    """Federated averaging (McMahan and others, 2017), or FedProx (Li and others, 2020).

        w_k = w_k - lr (grad J_k(w_k) + proximal (w_k - z))      local_steps times, from w_k = z
        z   = sum_k q_k w_k / sum_k q_k                          over those who took part

    `z` is the server's model. `q` is the problem's `agent_weights`, which scale no step here.

    Args:
        agents: The agents whose parameters it trains.
        network: A `tp.Network.server`.
        problem: The cost. FedAvg cannot meet constraints: check its model with `tp.evaluate`.
        lr: The step size.
        local_steps: The steps between two averages.
        proximal: FedProx's weight on the squared distance from the server's model, its mu.
        compile: Whether to compile the gradient. See `PenalizedDiffusion`.
        chunk_size: The most agents to run in one call, which bounds the memory of activations.
    """

    supports = frozenset()
    __read_only__ = ("proximal",)

    def __init__(
        self,
        agents: Agents,
        network: Network,
        problem: Problem,
        *,
        lr: float,
        local_steps: int = 1,
        proximal: float = 0.0,
        compile: bool = False,
        chunk_size: int | None = None,
    ) -> None:
        if getattr(problem, "constraints", None):
            raise ValueError(
                "the problem has constraints, but FedAvg cannot meet any. Train on the cost alone "
                "and check the model with tp.evaluate, or use tp.AdamDiffusion."
            )
        super().__init__(agents, network, problem, lr, local_steps, None, compile, chunk_size)
        self.add_hyperparameters(proximal=number("proximal", proximal))
        self.oracle.weighs_costs = False
        self.exchange.sent_again = False

    def check_network(self, network: Network) -> None:
        super().check_network(network)
        if not network.has_server:
            raise ValueError(
                "FedAvg averages at a server, but the network has none. Give tp.Network.server(N)."
            )

    def run_round(self, w: Tensor, batch: Batch) -> Tensor:
        exchange, q = self.exchange, self.oracle.exact_weights
        gradient = self.cost_gradient(w, batch)
        if proximal := self.param_groups[0]["proximal"]:
            gradient += proximal * exchange.offsets_from_server(w, "w")
        w.sub_(gradient, alpha=self.lr)
        if not exchange.is_due:
            return w
        return exchange.average_at_server(
            w, "w", None if q is None else take(q, exchange.rows).to(w)
        )
