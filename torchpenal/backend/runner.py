"""Runs terms for all agents: vectorised where that works, in a loop where it does not."""

from collections.abc import Sequence
from contextlib import nullcontext
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from torchpenal.backend import contents, diagnostics
from torchpenal.backend.attributes import Values
from torchpenal.backend.batches import Batch, RaggedBatch, layout_key, map_tensors, take, tensors_in
from torchpenal.backend.plans import Index, PlannedCall, Term, plan
from torchpenal.backend.template import Template
from torchpenal.backend.transforms import PerAgent, for_all_agents, with_norms_in, without_onednn

_CARRIED, _CHANGED = "carried attributes", "changed weights"  # keys of `Runner.warned`
_MAX_PLANS = 256  # a stream of ever new layouts must not fill the memory


class NotFinite(NamedTuple):
    """Where a traced run first met a NaN or an infinity."""

    label: str
    row: int
    what: str
    weight: Tensor


class Inputs(NamedTuple):
    """A call's share of everything, with the agent as the first dimension."""

    parameters: list[Tensor]
    buffers: list[Tensor]
    batch: Batch
    rows: list[tuple[Tensor, ...]]


class Outputs(NamedTuple):
    """What a call on n agents gives: a gradient `[n, M]`, each term's values `[n, ...]`, the
    updated buffers `[n, ...]` and the differentiated sum `[n]`."""

    gradient: Tensor | None
    values: list[Tensor]
    buffers: list[Tensor]
    objective: Tensor | None


class Runner:
    """Evaluates and differentiates terms at weights `[N, M]`, one row per agent.

    `numbers` holds each row's global agent number, for messages.
    """

    def __init__(self, template: Template, numbers: Tensor, chunk_size: int | None = None) -> None:
        self.template, self._numbers = template, numbers
        self.chunk_size = chunk_size
        self.frozen: list[Tensor] = []
        self.buffers: list[Tensor] = []
        self.tracing = False  # run each term alone, and note the first NaN in `fault`
        self.fault: NotFinite | None = None
        self.looped: set[str] = set()
        self.epoch = 0  # counts the times that the plans were dropped
        self.warned: set[str] = set()
        self.kinked: set[str] = set()
        self._observed: set[tuple[Any, ...]] = set()  # a term's label, the mode, maybe shapes
        self._attributes: dict[int, Values] = {}  # the carried ones, by agent
        self._constants: Values = {}  # as the calls so far have built them
        self._has_lstm = any(isinstance(module, torch.nn.LSTM) for module in template.modules())
        self._has_norm = any("Norm" in type(module).__name__ for module in template.modules())
        self._plans: dict[tuple[Any, ...], list[PlannedCall]] = {}

    def allow_kink(self, label: str) -> None:
        """Let a term's gradient be zero, not NaN, at a kink such as sqrt's where it is met."""
        self.kinked.add(label)
        self.forget_plans()

    def forget_plans(self) -> None:
        """Drop the cached plans, as is needed when terms or their holders change."""
        self._plans.clear()
        self.epoch += 1

    def gradient(
        self, terms: Sequence[Term], w: Tensor, batch: Batch
    ) -> tuple[Tensor, list[Tensor | None]]:
        """The gradient `[N, M]` of the terms' sum, and each term's values by holder."""
        gradient, values = self._run(terms, w, batch, differentiate=True)
        return torch.zeros_like(w) if gradient is None else gradient, values

    def values(self, terms: Sequence[Term], w: Tensor, batch: Batch) -> list[Tensor | None]:
        """Each term's values by holder; None for a term that no agent here could run."""
        return self._run(terms, w, batch, differentiate=False)[1]

    def _run(
        self, terms: Sequence[Term], w: Tensor, batch: Batch, differentiate: bool
    ) -> tuple[Tensor | None, list[Tensor | None]]:
        gradient = None
        pieces: list[list[tuple[Index, Tensor]]] = [[] for _ in terms]
        written = []
        if self.template.is_module and not torch.compiler.is_compiling():
            self._observe(terms, w, batch)
        for call in self.plan(terms, w, batch):
            term_group = [terms[i] for i in call.terms]
            outputs = self._execute(
                call, term_group, self._inputs(call, term_group, w, batch), differentiate
            )
            if self.tracing and self.fault is None:
                self.fault = _first_fault(term_group[0].label, call, outputs, w)
            for i, value in zip(call.terms, outputs.values, strict=True):
                pieces[i].append((call.in_holders, value))
            if outputs.gradient is not None:
                gradient = _accumulate(gradient, outputs.gradient, call.agents, w)
            if outputs.buffers:
                written.append((call.agents, outputs.buffers))
        for agents, buffers in written:
            for old, new in zip(self.buffers, buffers, strict=True):
                old[slice(None) if agents is None else agents] = new
        return gradient, [_assemble(t, p, len(w)) for t, p in zip(terms, pieces, strict=True)]

    def _observe(self, terms: Sequence[Term], w: Tensor, batch: Batch) -> None:
        """Call each new term for one agent. If the model carries attributes, all need the loop."""
        attributes = self.template.attributes
        for term in terms if not w.is_meta else ():
            key = (term.label, self.template.training)
            if key not in self._observed:
                for call in self.plan([term], w, batch)[:1]:
                    self._trial(call, term, w, batch)
                self._observed.add(key)
        if attributes.constants and not attributes.carried and not w.is_meta:
            self._compare_constants(terms, w, batch)
        labels = {term.label for term in terms} if attributes.carried else set()
        if not labels <= self.looped:
            if _CARRIED not in self.warned:
                diagnostics.warn_of_carried_attributes(attributes.names())
            self.warned.add(_CARRIED)
            self.looped |= labels
            self.forget_plans()

    def _compare_constants(self, terms: Sequence[Term], w: Tensor, batch: Batch) -> None:
        """A constant may depend on shapes, so each new shape of batch must build the same one."""
        shapes = tuple(tensor.shape for tensor in tensors_in(batch))
        known = dict(self._constants)
        for term in terms:
            key = (term.label, self.template.training, shapes)
            if key in self._observed:
                continue
            self._observed.add(key)
            for call in {call.part: call for call in self.plan([term], w, batch)}.values():
                for name, value in self._trial(call, term, w, batch).items():
                    if not contents.equal(known.setdefault(name, value), value):
                        self.template.attributes.carry_constants()
                        return
        self._constants = known

    def _trial(self, call: PlannedCall, term: Term, w: Tensor, batch: Batch) -> Values:
        """Watch a term at the call's first agent. Returns the constants that the model builds."""
        inputs = self._inputs(call, [term], w, batch)
        is_first = True

        def run(pieces: Sequence[Tensor], *rest: Any) -> Any:
            nonlocal is_first
            if not is_first:  # vmap may make this call, and it allows no new leaves
                return self._one_agent([term], [piece.clone() for piece in pieces], *rest)[:2]
            is_first, parameters = False, _leaves(pieces)
            result = self._one_agent([term], parameters, *rest)[:2]
            pairs = zip(parameters, pieces, strict=True)
            kept = all(new.isclose(old, 0, 0, equal_nan=True).all() for new, old in pairs)
            if not kept and _CHANGED not in self.warned:
                self.warned.add(_CHANGED)
                diagnostics.warn_of_changed_weights(term.label)
            return result

        tracked = [piece.detach().requires_grad_() for piece in inputs.parameters]
        with diagnostics.naming_the_agent(term.label, self._agents(call)[0]), torch.enable_grad():
            return self.template.attributes.observe(run, (tracked, *inputs[1:]), w.device)

    def _agents(self, call: PlannedCall) -> list[int]:
        rows = call.agents.cpu() if isinstance(call.agents, Tensor) else call.agents
        return take(self._numbers, rows).tolist()

    def plan(self, terms: Sequence[Term], w: Tensor, batch: Batch) -> list[PlannedCall]:
        """The calls that run the terms on batches of this layout. They are cached."""
        key = (layout_key(batch), self.tracing, *[term.label for term in terms])
        if key not in self._plans:
            if len(self._plans) > _MAX_PLANS:
                self.forget_plans()
            alone = self.looped | self.kinked

            def runs_without_data(term: Term, agent: int, holder: int) -> bool:
                call = PlannedCall(
                    [0], None, slice(agent, agent + 1), None, slice(holder, holder + 1)
                )
                try:
                    self._loop(call, [term], self._inputs(call, [term], w, None), False)
                except Exception:
                    return False
                return not term.is_cost

            self._plans[key] = plan(
                terms,
                batch,
                w,
                self.chunk_size,
                lambda term: self.tracing or term.label in alone,
                runs_without_data,
            )
        return self._plans[key]

    def _inputs(self, call: PlannedCall, term_group: list[Term], w: Tensor, batch: Batch) -> Inputs:
        part = None
        if call.part is not None:
            part = batch.parts[call.part] if isinstance(batch, RaggedBatch) else batch
        return Inputs(
            self.template.split(take(w, call.agents)),
            [take(buffer, call.agents) for buffer in self.buffers],
            take(part, call.in_part),
            [take(term.rows, call.in_holders) for term in term_group],
        )

    def _execute(
        self, call: PlannedCall, term_group: list[Term], inputs: Inputs, differentiate: bool
    ) -> Outputs:
        label = term_group[0].label
        if len(term_group) == 1 and label in self.looped:
            outputs = self._loop(call, term_group, inputs, differentiate)
        elif torch.compiler.is_compiling():
            outputs = self._vectorise(term_group, inputs, differentiate)
        else:
            cause = None
            try:
                with without_onednn() if self._has_lstm else nullcontext():
                    outputs = self._vectorise(term_group, inputs, differentiate)
            except Exception as error:
                cause = error
            if cause is not None:  # outside the handler, so that a bug surfaces as itself
                return self._fall_back(call, term_group, inputs, differentiate, cause)
        if label in self.kinked and len(term_group) == 1 and outputs.gradient is not None:
            assert outputs.objective is not None
            idle = (outputs.objective <= 0)[:, None] & ~outputs.gradient.isfinite()
            return outputs._replace(gradient=outputs.gradient.masked_fill(idle, 0))
        return outputs

    def _fall_back(
        self,
        call: PlannedCall,
        term_group: list[Term],
        inputs: Inputs,
        differentiate: bool,
        cause: Exception,
    ) -> Outputs:
        if len(term_group) == 1:
            label = term_group[0].label
            self._loop(
                call, term_group, inputs, differentiate
            )  # a bug raises here, before any warning
            if label not in self.warned:
                diagnostics.warn_of_loop(label, cause)
            self.warned.add(label)
            self.looped.add(label)
            self.forget_plans()
            return self._execute(call, term_group, inputs, differentiate)
        apart = [
            self._execute(call, [term], inputs._replace(rows=[rows]), differentiate)
            for term, rows in zip(term_group, inputs.rows, strict=True)
        ]
        gradients = [outputs.gradient for outputs in apart if outputs.gradient is not None]
        return Outputs(
            sum(gradients[1:], gradients[0]) if gradients else None,
            [outputs.values[0] for outputs in apart],
            [buffer for outputs in apart for buffer in outputs.buffers],
            None,
        )

    def _one_agent(
        self,
        term_group: list[Term],
        parameters: Sequence[Tensor],
        buffers: Any,
        batch: Batch,
        rows: Any,
    ) -> tuple[Any, list[Tensor], list[Tensor]]:
        total, values, written = None, [], []
        for term, own in zip(term_group, rows, strict=True):
            (objective, value), after = self.template.call(
                term.fn, parameters, self.frozen, buffers, (batch, *own)
            )
            if objective is not None:
                total = objective if total is None else total + objective
            values.append(value)
            if term.updates_buffers:
                written = after
        return total, values, written

    def _vectorise(self, term_group: list[Term], inputs: Inputs, differentiate: bool) -> Outputs:
        # A flat list of tensors spares vmap and grad their walks over nested arguments.
        flat: list[Tensor] = []

        def place(tensor: Tensor) -> _Place:
            flat.append(tensor)
            return _Place(len(flat) - 1)

        places = map_tensors(place, tuple(inputs))
        has_kink = differentiate and term_group[0].label in self.kinked

        def objective(*tensors: Tensor) -> tuple[Tensor, tuple[Tensor, ...]]:
            total, values, written = self._one_agent(term_group, *_put_back(places, tensors))
            return total, (*values, *written, total) if has_kink else (*values, *written)

        fn: PerAgent = objective
        if self._has_norm and torch.is_autocast_enabled("cpu"):
            fn = with_norms_in(flat[0].dtype, objective)
        pieces, rest = for_all_agents(fn, flat, len(inputs.parameters), differentiate)
        if not differentiate:
            return Outputs(None, [value.detach() for value in rest], [], None)
        values, written = rest[: len(term_group)], rest[len(term_group) : len(rest) - has_kink]
        total = rest[-1] if has_kink else None
        return Outputs(self.template.join(pieces), list(values), list(written), total)

    @torch.enable_grad()
    def _loop(
        self, call: PlannedCall, term_group: list[Term], inputs: Inputs, differentiate: bool
    ) -> Outputs:
        gradients, values, written, totals = [], [], [], []
        (term,), attributes = term_group, self.template.attributes
        for row, agent in enumerate(self._agents(call)):
            pieces, buffers, batch, rows = take(tuple(inputs), row)
            parameters = _leaves(pieces)
            if attributes.carried and agent not in self._attributes:
                self._attributes[agent] = contents.copied(self._constants, torch.clone)
            own = self._attributes.get(agent, {})
            with (
                diagnostics.naming_the_agent(term.label, agent),
                attributes.of_one_agent(own, keep=term.updates_buffers),
            ):
                total, value, after = self._one_agent(term_group, parameters, buffers, batch, rows)
            values.append(value[0].detach())
            written.append([buffer.detach() for buffer in after])
            if differentiate:
                slopes: Sequence[Tensor] = [torch.zeros_like(piece) for piece in pieces]
                if total.requires_grad:
                    slopes = torch.autograd.grad(total, parameters, materialize_grads=True)
                gradients.append(torch.cat([slope.to_dense().flatten() for slope in slopes]))
                totals.append(total.detach())
        stacked = [torch.cat(_padded([value[None] for value in values], term_group[0].missing))]
        if not differentiate:
            return Outputs(None, stacked, [], None)
        after = [torch.stack(buffer) for buffer in zip(*written, strict=True)]
        return Outputs(torch.stack(gradients), stacked, after, torch.stack(totals))


def _leaves(pieces: Sequence[Tensor]) -> list[Tensor]:
    return [piece.detach().clone().requires_grad_() for piece in pieces]


class _Place(NamedTuple):
    """Stands in a nest for a tensor of a flat list."""

    position: int


def _put_back(nest: Any, tensors: Sequence[Tensor]) -> Any:
    if isinstance(nest, _Place):
        return tensors[nest.position]
    if isinstance(nest, tuple):
        items = [_put_back(item, tensors) for item in nest]
        return type(nest)(*items) if hasattr(nest, "_fields") else tuple(items)
    return None if nest is None else {key: _put_back(nest[key], tensors) for key in nest}


def _accumulate(total: Tensor | None, gradient: Tensor, agents: Index, w: Tensor) -> Tensor:
    if agents is None:
        return gradient if total is None else total + gradient
    total = torch.zeros_like(w) if total is None else total
    if isinstance(agents, slice):
        total[agents] += gradient
        return total
    return total.index_add_(0, agents, gradient)


def _padded(values: list[Tensor], missing: float) -> list[Tensor]:
    """The values, flattened and padded to one width if their shapes differ between agents."""
    if all(value.shape[1:] == values[0].shape[1:] for value in values):
        return values
    rows = [value.reshape(len(value), -1) for value in values]
    width = max(row.shape[1] for row in rows)
    return [F.pad(row, (0, width - row.shape[1]), value=missing) for row in rows]


def _assemble(term: Term, pieces: list[tuple[Index, Tensor]], num_agents: int) -> Tensor | None:
    if not pieces:
        return None
    if pieces[0][0] is None:
        return pieces[0][1]
    values = _padded([value for _, value in pieces], term.missing)
    num_holders = num_agents if term.holders is None else len(term.holders)
    by_holder = values[0].new_full((num_holders, *values[0].shape[1:]), term.missing)
    for (holders, _), value in zip(pieces, values, strict=True):
        by_holder[holders] = value
    return by_holder


def _first_fault(label: str, call: PlannedCall, outputs: Outputs, w: Tensor) -> NotFinite | None:
    value = outputs.values[0]
    faults = {"value": (value.isnan() | value.isposinf()).reshape(len(value), -1).any(1)}
    if outputs.gradient is not None:
        faults["gradient"] = ~outputs.gradient.isfinite().all(1)
    for what, faulty in faults.items():
        if faulty.any():
            row = int(take(torch.arange(len(w), device=w.device), call.agents)[faulty][0])
            return NotFinite(label, row, what, w[row].clone())
    return None
