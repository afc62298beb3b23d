"""Checkpoints across ranks, signals, and ranks that fail."""

import os
import shutil
import signal
import time
from functools import cache, partial

import pytest
import torch
import torch.distributed as dist

import torchpenal as tp
from tests.distributed.launching import launch, on_linux, rank, results
from tests.distributed.runs import OWNERS, assert_same_run, build, train

pytestmark = on_linux
PLAIN, STEPS = ("penalized", "minibatches"), 24


@cache
def unbroken(features=PLAIN):
    return train(features, steps=STEPS)


def resumed(size, folder, features=PLAIN):
    options = {"steps": STEPS, "log_dir": folder, "resume": True}
    if size == 1:
        return [train(features, **options)]
    return results(size, train, features, OWNERS[size], **options)


def saved(folder):
    return [path.name.removeprefix("round-").lstrip("0") for path in sorted(folder.glob("*/*"))]


def both_parts(*rounds):
    return [f"{round}.part-{part}-of-2.pt" for round in rounds for part in (0, 1)]


@pytest.mark.parametrize(
    ("features", "before", "afters"),
    [
        (("exact", "minibatches", "faults", "unsorted", "deep"), 2, (2, 3, 1)),
        (("exact", "pooled", "one rank"), 2, (3, 1)),
        (("exact", "one rank"), 1, (2,)),
        (("penalized", "adam", "moving", "unsorted"), 2, (3, 1)),
        (("penalized", "moving", "stream"), 1, (2,)),
    ],
    ids=lambda value: ", ".join(map(str, value)) if isinstance(value, tuple) else None,
)
def test_a_run_resumes_on_any_number_of_ranks(features, before, afters, tmp_path):
    results(before, train, features, OWNERS[before], steps=9, log_dir=tmp_path / "first")
    for size in afters:
        folder = shutil.copytree(tmp_path / "first", tmp_path / str(size))
        assert_same_run(resumed(size, folder, features), unbroken(features))


def test_a_finished_stream_is_reported_on_by_another_number_of_ranks(tmp_path):
    features = ("penalized", "stream")
    results(2, train, features, OWNERS[2], steps=STEPS, log_dir=tmp_path)
    assert_same_run(resumed(1, tmp_path, features), unbroken(features))


def test_streams_with_states_of_their_own_resume_only_on_the_same_split(tmp_path):
    features = ("penalized", "own stream")
    results(2, train, features, OWNERS[2], steps=9, log_dir=tmp_path)
    with pytest.raises(ValueError, match="streams saved different states"):
        resumed(1, tmp_path, features)
    assert_same_run(resumed(2, tmp_path, features), unbroken(features))


def in_own_folder(folder, owners, **options):
    """As if each rank were a machine with its own disk."""
    (folder / str(rank())).mkdir(exist_ok=True)
    os.chdir(folder / str(rank()))
    return train(PLAIN, owners, log_dir=f"log-{rank()}", **options)


def test_ranks_without_a_shared_folder_resume_on_the_same_split_and_lose_nothing(tmp_path):
    results(2, in_own_folder, tmp_path, OWNERS[2], steps=9)
    for outcome in launch(2, in_own_folder, tmp_path, None, steps=STEPS, resume=True):
        assert "rank 0 needs log-0/checkpoints/round-000000009.part-1-of-2.pt" in outcome.error
    assert not list(tmp_path.rglob("*.unusable"))
    parts = results(2, in_own_folder, tmp_path, OWNERS[2], steps=STEPS, resume=True)
    assert_same_run(parts, unbroken())


def test_one_process_refuses_checkpoints_whose_other_parts_were_not_copied(tmp_path):
    results(2, in_own_folder, tmp_path, OWNERS[2], steps=8, checkpoint_every=4)
    with pytest.raises(ValueError, match="Copy every part"):
        resumed(1, tmp_path / "0/log-0")
    shutil.copytree(tmp_path / "1", tmp_path / "0", dirs_exist_ok=True)
    assert_same_run(resumed(1, tmp_path / "0/log-0"), unbroken())


def send(number):
    os.kill(os.getpid(), number)


def killed_while_saving(folder):
    usual = torch.save

    def dying(content, file, **options):
        usual(content, file, **options)
        if rank() == 1 and isinstance(content, dict) and content.get("round") == 12:
            file.truncate(file.tell() // 2)
            send(signal.SIGKILL)

    torch.save = dying
    train(PLAIN, OWNERS[2], STEPS, log_dir=folder, checkpoint_every=4)


def test_a_kill_in_the_middle_of_a_save_leaves_the_checkpoint_before(tmp_path):
    survivor, victim = launch(2, killed_while_saving, tmp_path)
    assert victim.code == -signal.SIGKILL and "probably died" in survivor.error
    assert saved(tmp_path) == [*both_parts(4, 8), "12.part-0-of-2.pt", "12.part-1-of-2.pt.partial"]
    with pytest.warns(UserWarning, match="round 12 .* incomplete, so the run resumes from round 8"):
        assert_same_run(resumed(1, tmp_path), unbroken())


def restarted(port, attempt):
    """What torchrun gives the ranks of one machine: the same store in every attempt."""
    os.environ.update(MASTER_PORT=str(port), TORCHELASTIC_USE_AGENT_STORE="True")
    os.environ.update(GROUP_WORLD_SIZE="1", TORCHELASTIC_RESTART_COUNT=str(attempt))
    time.sleep(0.5 * (attempt == rank() + 1))  # so the other looks for its address first
    return train(PLAIN, OWNERS[2], STEPS)


def test_restarted_ranks_do_not_call_the_addresses_of_the_dead():
    store = dist.TCPStore("127.0.0.1", 0, is_master=True, wait_for_workers=False)
    for attempt in range(3):
        assert_same_run(results(2, restarted, store.port, attempt), unbroken())


def at_rank_1(when, action, round):
    if rank() == 1 and round == when:
        action()


def test_sigterm_at_one_rank_saves_and_ends_them_all(tmp_path):
    terminate = partial(at_rank_1, 13, partial(send, signal.SIGTERM))
    outcomes = launch(2, train, PLAIN, OWNERS[2], STEPS, before_round=terminate, log_dir=tmp_path)
    assert [outcome.code for outcome in outcomes] == [-signal.SIGTERM] * 2
    assert saved(tmp_path) == both_parts(20)
    assert_same_run(resumed(2, tmp_path), unbroken())


def test_sigterm_in_the_last_rounds_ends_them_all_too(tmp_path):
    terminate = partial(at_rank_1, 22, partial(send, signal.SIGTERM))
    outcomes = launch(2, train, PLAIN, OWNERS[2], STEPS, before_round=terminate, log_dir=tmp_path)
    assert [outcome.code for outcome in outcomes] == [-signal.SIGTERM] * 2
    assert saved(tmp_path) == both_parts(STEPS)


def throw(error):
    raise error


def failing(folder, action, timeout):
    """Rank 1 fails in round 10, and stays alive if it can."""
    options = {"log_dir": folder, "checkpoint_every": 4}
    try:
        train(PLAIN, OWNERS[3], STEPS, timeout, partial(at_rank_1, 10, action), **options)
    finally:
        if rank() == 1:
            time.sleep(600)


# A timeout of 600 s outlasts the test, so there the others must notice without it.
@pytest.mark.parametrize(
    ("action", "timeout", "words"),
    [
        (partial(send, signal.SIGKILL), 600, "probably died"),
        (partial(throw, KeyError("age")), 600, "rank 1 raised KeyError: 'age'"),
        (partial(throw, KeyboardInterrupt()), 600, "rank 1 raised KeyboardInterrupt."),
        (partial(send, signal.SIGSTOP), 4, "no answer for 4 s"),
    ],
    ids=["dies", "raises", "is interrupted", "freezes"],
)
def test_a_rank_that_fails_stops_the_others_with_the_cause(action, timeout, words, tmp_path):
    for outcome in launch(3, failing, tmp_path, action, timeout, abandon=1)[::2]:
        assert "RankFailure" in outcome.error and words in outcome.error, outcome.error
    assert saved(tmp_path)[-1] == "8.part-2-of-3.pt"
    assert_same_run(resumed(1, tmp_path), unbroken())


def given_bad_data(call):
    method, data = build(PLAIN, timeout=600)
    data = [] if rank() else data
    try:
        if call == "fit":
            tp.fit(method, data, steps=3)
        elif call == "step":
            method.step(data.batch(0) if data else ["age"])
        else:
            tp.evaluate(method.agents, method.problem, data, network=method.network)
    except TypeError:
        time.sleep(600)


@pytest.mark.parametrize("call", ["fit", "step", "evaluate"])
def test_an_argument_that_one_rank_refuses_stops_the_others(call):
    outcome = launch(2, given_bad_data, call, abandon=1)[0]
    assert "rank 1 raised TypeError" in outcome.error
    assert ("holds a str" if call == "step" else "is a list") in outcome.error


def diverging():
    network = tp.distributed.shard(tp.Network(tp.topologies.path(40)))
    targets = torch.ones(40).index_fill(0, torch.tensor(39), torch.nan)[network.local_agents]
    agents, problem = tp.Agents(torch.tensor(0.0), 20), tp.Problem(lambda w, t: (w - t) ** 2)
    method = tp.PenalizedDiffusion(agents, network, problem, lr=0.1)
    with pytest.raises(tp.DivergenceError) as caught:
        tp.fit(method, targets, steps=5)  # too few for the NaN to reach the other rank
    return str(caught.value), float(tp.fit(method, targets.nan_to_num(1), steps=80).model)


def test_a_divergence_at_one_rank_is_raised_at_all_and_they_can_go_on():
    for message, model in results(2, diverging):
        assert "at agent 39" in message and "data holds a NaN" in message
        assert model == pytest.approx(1)
