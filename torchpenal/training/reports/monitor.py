"""Watches a run, chooses the model to deploy, and says how the run stands."""

from pathlib import Path
from typing import Any

from torch import Tensor, nn

from torchpenal.backend.compat import tree_map_only
from torchpenal.backend.runner import Runner
from torchpenal.binding import LocalProblem
from torchpenal.methods.base import Method
from torchpenal.training.judge import Judge, Point, Verdict
from torchpenal.training.report import Report, Status
from torchpenal.training.reports import consensus
from torchpenal.training.reports.conflict import find_conflict
from torchpenal.training.reports.constant import constant_class, constant_warning
from torchpenal.training.reports.descent import can_improve
from torchpenal.training.reports.progress import Progress
from torchpenal.training.reports.undefined import undefined_message
from torchpenal.training.source import Source

_SAMPLE_EVERY = 5
LOOK_EVERY = 50


def _drops_out(module: nn.Module) -> bool:
    rate = getattr(module, "p" if "Dropout" in type(module).__name__ else "dropout", 0)
    return module.training and isinstance(rate, float) and rate > 0


class Monitor:
    """What it does depends on the rounds alone, so logging and resuming change no result."""

    def __init__(self, method: Method, source: Source, tolerance: float) -> None:
        self._method, self._source = method, source
        network, trained = method.network, method.oracle.runner
        runner = Runner(trained.template, method.oracle.numbers, trained.chunk_size)
        runner.warned = trained.warned
        bound = LocalProblem(method.problem, runner, method.oracle.numbers, network.num_agents)
        self.judge = Judge(bound, network.world, tolerance)
        self.first_round = method.round
        self._progress = Progress(self._mean())
        self._next_look = 1
        self._row_before: Tensor | None = None
        self._earlier: dict[str, Any] | None = None  # the best average that met the constraints
        self._strict = any(constraint.strict for constraint in method.problem.constraints)
        drops_out = any(map(_drops_out, trained.template.modules()))
        network.world.require_same({"whether the model uses dropout": drops_out})
        noisy = source.varies or drops_out
        self._jitters = noisy or self._strict or network.faults is not None
        self._chooses = (noisy or self._strict) and bool(method.problem.constraints)
        passes = self._passes = source.rounds_per_pass(network.world)
        self.least_gap = LOOK_EVERY * (1 + 4 * passes // LOOK_EVERY)  # keeps judging cheap

    @property
    def _elapsed(self) -> int:
        return self._method.round - self.first_round

    def _mean(self) -> Tensor:
        network = self._method.network
        return consensus.mean_row(self._method.agents, network.world, network.num_agents)

    def average(self) -> Point:
        method = self._method
        world, count = method.network.world, method.network.num_agents
        return consensus.average(method.agents, world, count, self._source.judged)

    def judge_average(self) -> Verdict:
        return self.judge(self.average(), self._source.judged)

    def is_due(self) -> bool:
        """Call after every round. Whether `look` should follow."""
        elapsed = self._elapsed
        if self._jitters and elapsed % _SAMPLE_EVERY == 0:
            self._progress.sample(self._mean())
        if elapsed == self._next_look - 1:
            self._row_before = self._mean()
        return elapsed >= self._next_look

    def look(self) -> None:
        elapsed = self._elapsed
        self._progress.look(elapsed, self._mean(), self._row_before)
        self._row_before = None
        if elapsed < LOOK_EVERY:
            self._next_look = min(2 * elapsed, LOOK_EVERY)
            return
        self._next_look = elapsed + max(self.least_gap, elapsed // 16 // LOOK_EVERY * LOOK_EVERY)
        if self._chooses and self._source.stream is None:
            best = min(self._candidates(), key=_rank)
            earlier = self._earlier
            stale = earlier is None or 2 * earlier["elapsed"] < elapsed
            if best.feasible and (stale or earlier is None or best.cost <= earlier["cost"]):
                row, _, buffers = best.point
                self._earlier = dict(row=row, buffers=buffers, cost=best.cost, elapsed=elapsed)

    def has_just_looked(self) -> bool:
        return self._elapsed == self._progress.rounds[-1] >= LOOK_EVERY

    def state_dict(self) -> dict[str, Any]:
        return {
            "first_round": self.first_round,
            "next_look": self._next_look,
            "row_before": self._row_before,
            "earlier": self._earlier,
            "progress": self._progress.state_dict(),
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        device = self._method.agents.weight.device
        state = tree_map_only(Tensor, lambda tensor: tensor.to(device), state)
        self.first_round, self._next_look = state["first_round"], state["next_look"]
        self._row_before, self._earlier = state["row_before"], state["earlier"]
        self._progress.load_state_dict(state["progress"])

    def _candidates(self) -> list[Verdict]:
        """The agents' average, then its steadier versions."""
        point = self.average()
        rows = [point.row, *(self._progress.steadier if self._jitters else [])]
        return [self.judge(point._replace(row=row), self._source.judged) for row in rows]

    def _choose(self) -> tuple[Verdict, list[str], bool]:
        """The model to deploy, what to say of it, and whether the run has settled."""
        candidates = self._candidates()
        plain = candidates[0]
        settled = self._settled(candidates)
        if not self._chooses or (self._source.stream is not None and plain.feasible):
            return plain, [], settled
        best, note = min(candidates, key=_rank), "an average over the last rounds"
        if (earlier := self._earlier) is not None:
            recent = 2 * earlier["elapsed"] >= self._elapsed
            if recent or (self._strict and not best.feasible):
                point = plain.point._replace(row=earlier["row"], buffers=earlier["buffers"])
                again = self.judge(point, self._source.judged)  # the constraints may have moved
                if again.feasible and _rank(again) < _rank(best):
                    best = again
                    note = f"an average from round {self.first_round + earlier['elapsed']:,}"
                    settled &= recent
        notes = [] if best is plain else [f"The agents still jitter, so the model is {note}."]
        return best, notes, settled

    def _settled(self, candidates: list[Verdict]) -> bool:
        progress, tolerance = self._progress, self.judge.tolerance
        if progress.distance_left() <= tolerance * progress.scale:
            return True
        if len(candidates) < 3 or not progress.only_jitters():
            return False
        slow, quick = candidates[1].cost, candidates[2].cost
        return abs(slow - quick) <= 10 * tolerance * max(abs(slow), abs(quick))

    def _stalled(self, verdict: Verdict) -> bool:
        if self._strict or not self._source.judges_training_data:
            return False  # the gradient need not vanish where such a run settles
        if float(verdict.point.row.norm()) < self.judge.tolerance * self._progress.scale:
            return False  # an optimum at zero, to which no relative distance is small
        return can_improve(self.judge, verdict, self._source.judged)

    def has_converged(self) -> bool:
        verdict, _, settled = self._choose()
        return settled and verdict.feasible and not self._stalled(verdict)

    def conclude(self, log_dir: Path | None, remarks: list[str]) -> tuple[Report, Verdict]:
        method, progress = self._method, self._progress
        if self._elapsed >= 1.1 * progress.rounds[-1] + 1:
            progress.look(self._elapsed, self._mean(), None)
        verdict, notes, settled = self._choose()
        status, message = self._status(verdict, settled)
        report = self.judge.report(
            verdict,
            self._source.notes() + notes + remarks,
            disagreement=consensus.disagreement(method.agents, self.judge.world, self._mean()),
            status=status,
            message=message,
            round=method.round,
            log_dir=log_dir,
        )
        return report, verdict

    def _conflict(self, verdict: Verdict) -> str | None:
        # The search reads all the data at each try, so it gets a share of what the run spent.
        budget = min(self._elapsed // (5 * self._passes), 500)
        if len(verdict.point.row) <= 1000:
            budget = max(budget, 100)
        if budget < 10 or all(f.met or f.local.constraint.strict for f in verdict.findings):
            return None
        return find_conflict(self.judge, verdict.point, self._source.judged, budget)

    def _status(self, verdict: Verdict, settled: bool) -> tuple[Status, str]:
        holds = "Every constraint holds" if verdict.findings else "There are no constraints"
        batch = self._source.judged
        label = constant_class(self.judge, verdict.point, batch) if verdict.feasible else None
        if label is not None:
            return "converged" if settled else "unfinished", constant_warning(label)
        if verdict.feasible and settled and self._stalled(verdict):
            return "unfinished", (
                f"{holds}, but the model has stopped short of a lower cost nearby: change lr "
                f"(now {self._method.lr:.3g}), or let it decay more slowly."
            )
        if verdict.feasible and settled:
            return "converged", f"{holds}, and the model has settled."
        if verdict.feasible:
            return "unfinished", f"{holds}, but the model is still moving: run more steps."
        if undefined := undefined_message(verdict):
            return "unfinished", undefined
        if conflict := self._conflict(verdict):
            return "infeasible", f"No model can meet {conflict}: loosen or drop at least one."
        advice = self._method.advice_when_outside()
        if self._source.has_eval_data:
            advice = "eval_data is not trained on, so leave it out to judge the training rows"
        if not settled:
            advice = f"it is still moving, so run more steps; if that is not enough, {advice}"
        return "unfinished", f"The model violates {verdict.unmet()}: {advice}."


def _rank(verdict: Verdict) -> tuple[int, float]:
    """Feasible models by their cost, then the others by their violation."""
    return (0, verdict.cost) if verdict.feasible else (1, verdict.max_violation)
