"""Which way tensors travel between ranks, and what is said when they cannot."""

from types import SimpleNamespace
from unittest.mock import Mock, patch

import pytest
import torch
import torch.distributed as dist

import torchpenal as tp
from tests.distributed.launching import launch, on_linux, rank, results
from tests.limited import DEVICE, is_on_device, limited_device
from tests.support import ring
from torchpenal.distributed import ranks

pytestmark = on_linux


def backends_with(machines):
    """The backend that each list of the ranks' GPUs leads to."""
    dist.init_process_group("gloo")
    usual, chosen = dist.new_group, []
    for gpus in machines:
        with (
            patch.object(ranks, "_has_nccl", return_value=gpus[rank()] is not None),
            patch("torch.cuda.current_device", return_value=0),
            patch(
                "torch.cuda.get_device_properties", return_value=SimpleNamespace(uuid=gpus[rank()])
            ),
            patch.object(dist, "new_group", side_effect=lambda **_: usual(backend="gloo")) as new,
        ):
            world = ranks.Ranks(50, "test")
        assert world.sum(torch.ones(())) == 2
        chosen.append((new.call_args.kwargs["backend"], "cuda" in world._direct))
    return chosen


def test_nccl_is_used_only_if_every_rank_has_a_gpu_of_its_own():
    for chosen in results(2, backends_with, [("a", "b"), ("a", "a"), ("a", None)]):
        assert chosen == [("cpu:gloo,cuda:nccl", True), ("gloo", False), ("gloo", False)]


def mixed_by_way_of_the_cpu():
    network = tp.distributed.shard(ring(4), ranks=[0, 0, 1, 1])
    network.world._direct = set()  # the simulated device is of the CPU's type
    with (
        limited_device(),
        patch.object(dist, "P2POp", wraps=dist.P2POp) as message,
        patch.object(dist, "all_reduce", wraps=dist.all_reduce) as reduction,
        patch.object(dist.distributed_c10d, "_check_p2p_op_list"),
    ):
        x = torch.tensor([3.0, 6, 9, 18], device=DEVICE)[network.local_agents]
        mixed, total = network(x), network.world.sum(x.sum())
        sent = [call.args[1] for call in message.call_args_list] + [reduction.call_args.args[0]]
        assert len(sent) == 3 and not any(map(is_on_device, sent))
        assert is_on_device(mixed) and is_on_device(total)
    return [*mixed.tolist(), float(total)]


def test_tensors_that_the_backend_cannot_carry_travel_by_way_of_the_cpu():
    first, second = results(2, mixed_by_way_of_the_cpu)
    assert first == pytest.approx([9, 6, 36]) and second == pytest.approx([11, 10, 36])


def refused_at_rank_1(text):
    world = tp.distributed.shard(ring(4)).world
    world.sum(torch.ones(1))
    if rank() == 1:
        dist.all_reduce = Mock(side_effect=RuntimeError(text))
    world.sum(torch.ones(1))


def test_an_error_in_sending_is_quoted_at_every_rank_and_blames_no_death():
    for outcome in launch(2, refused_at_rank_1, "Duplicate GPU detected"):
        assert "rank 1 raised RuntimeError: Duplicate GPU detected" in outcome.error
        assert "died" not in outcome.error


def test_a_lost_connection_keeps_the_text_too():
    error = launch(2, refused_at_rank_1, "Connection reset by peer [host 7]")[1].error
    assert "probably died" in error and "[host 7]" in error
