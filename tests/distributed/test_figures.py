"""Metrics, test data and a callback's stop under several processes."""

import pytest
import torch
from torch.testing import assert_close

import torchpenal as tp
from tests.distributed.launching import on_linux, rank, results
from tests.distributed.runs import OWNERS, build, shard_of

pytestmark = on_linux
FEATURES = ("exact", "unsorted", "uneven")


def stop_in_the_first_process(round, writer):
    writer.add_scalar("mine", round)
    if round == 7 and rank() == 0:
        raise StopIteration


def figures(one_set, folder, owners=None):
    method, data = build(FEATURES, owners, 50)
    test = tp.AgentData([shard_of(5 - k, ()) for k in method.network.local_agents])
    report = tp.fit(
        method,
        data,
        steps=20,
        metrics={"output": lambda model, batch: model(batch[0]).mean()},
        test_data=shard_of(0, ()) if one_set else test,
        callback=stop_in_the_first_process,
        log_dir=folder,
    )
    assert report.round == 7
    return [torch.tensor(part.to_frame().to_numpy()) for part in (report, report.test)]


@pytest.mark.parametrize("one_set", [False, True])
def test_every_rank_stops_and_reports_as_one_process_does(one_set, tmp_path):
    alone = figures(one_set, tmp_path / "one")
    for found in results(2, figures, one_set, tmp_path / "two", OWNERS[2]):
        assert_close(found, alone, equal_nan=True)
