from dataclasses import dataclass

import pytest
import torch

import torchpenal as tp
from tests.support import assert_close, capped
from torchpenal.parts import state
from torchpenal.parts.state import Part, stored


class Sample(Part):
    @dataclass
    class State:
        rows: torch.Tensor = stored("agent", "old name")
        prices: torch.Tensor = stored("holder")
        count: int = stored("global", default=0)
        labels: dict = stored("holder", "label/", is_dict=True, keeps_dtype=True)

    refreshed = 0

    def start(self):
        self.state = self.State(torch.ones(4, 2), torch.zeros(3), 7, {"a": torch.ones(3)})
        return self

    def refresh(self):
        self.refreshed += 1


def test_each_field_is_saved_by_its_scope_and_key():
    saved = state.save([Sample(prefix="p/", constraint="cap").start()])
    assert list(saved["memory"]) == ["p/old name"]
    assert list(saved["holder_memory"]["cap"]) == ["p/prices", "p/label/a"]
    assert saved["shared_memory"] == {"p/count": 7}


def test_restoring_takes_defaults_for_what_is_absent_and_leaves_what_is_not_claimed():
    saved, part = state.save([Sample().start()]), Sample()
    del saved["shared_memory"]["count"]
    saved["memory"]["other"] = torch.ones(4)
    state.restore([part], saved)
    assert (part.state.count, list(part.state.labels), part.refreshed) == (0, ["a"], 1)
    assert list(saved["memory"]) == ["other"]


def test_a_part_that_had_not_begun_is_restored_to_that():
    part = Sample().start()
    state.restore([part], state.empty_sections())
    assert part.state is None


def test_moving_follows_the_dtype_except_where_a_field_keeps_its_own():
    part = Sample().start()
    state.move([part], torch.empty(0, dtype=torch.float64, device="meta"))
    rows, label = part.state.rows, part.state.labels["a"]
    assert (rows.dtype, label.dtype) == (torch.float64, torch.float32)
    assert rows.is_meta and label.is_meta


def test_parts_are_found_in_lists_dicts_and_other_parts_once_each():
    owner, inner, listed, named = Sample(), Sample(), Sample(), Sample()
    owner.inner, owner.several, inner.named = inner, [listed, inner], {"x": named}
    assert state.parts_of(owner) == [inner, named, listed]


def test_two_parts_with_one_key_are_refused_in_the_first_round():
    method = capped()
    method.first, method.second = Sample(), Sample()
    with pytest.raises(ValueError, match="both store 'old name'.*prefix="):
        method.step()


def test_a_field_without_a_scope_is_refused():
    class Forgetful(Part):
        State = dataclass(type("State", (), {"__annotations__": {"rows": torch.Tensor}}))

    with pytest.raises(TypeError, match="'rows' has no scope"):
        Forgetful()


def test_memory_shows_a_parts_rows_and_keeps_a_subclasss_own():
    method, other = capped(momentum=0.5), capped(momentum=0.5)
    method.step()
    assert_close(method.memory["velocity"], [[-4.0]] * 4)
    method.memory["velocity"], method.memory["own"] = torch.zeros(4, 1).double(), torch.ones(4)
    other.load_state_dict(method.state_dict())
    assert {key: float(rows.sum()) for key, rows in other.memory.items()} == {
        "velocity": 0,
        "own": 4,
    }


def test_only_what_a_method_of_ones_own_needs_is_exported():
    assert tp.parts.__all__ == ["Part", "stored"]
