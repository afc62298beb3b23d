"""Random numbers that are a pure function of their keys.

Minibatches and link faults are drawn from (seed, round, agent). So they need no saved state,
leave the global generator alone, and do not depend on which process holds the agent.
"""

import pickle
import random
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager

import numpy as np
import torch
from torch import Tensor

BITS = 31
_WORD = 2**64 - 1
# The constants of SplitMix64 (Steele, Lea and Flood, 2014).
_GOLDEN, _FIRST, _SECOND = 0x9E3779B97F4A7C15, 0xBF58476D1CE4E5B9, 0x94D049BB133111EB


def _signed(word: int) -> int:
    return word - 2**64 if word >= 2**63 else word


def key(*parts: int) -> int:
    """One signed 64-bit key for a tuple of integers."""
    word = 0
    for part in parts:
        word = (word + part + _GOLDEN) & _WORD
        word = ((word ^ (word >> 30)) * _FIRST) & _WORD
        word = ((word ^ (word >> 27)) * _SECOND) & _WORD
        word ^= word >> 31
    return _signed(word)


def random_integers(stream: int, counters: Tensor) -> Tensor:
    """A uniform integer below 2**BITS for each int64 counter."""
    word = counters * _signed(_GOLDEN) + stream
    # torch shifts signed integers, so the masks clear the copied sign bits.
    word = (word ^ ((word >> 30) & (2**34 - 1))) * _signed(_FIRST)
    word = (word ^ ((word >> 27) & (2**37 - 1))) * _signed(_SECOND)
    return (word >> (64 - BITS)) & (2**BITS - 1)


def random_normal(stream: int, shape: tuple[int, ...], like: Tensor) -> Tensor:
    """Standard normal numbers, the same in every process, on the device of `like`."""
    generator = torch.Generator().manual_seed(stream)
    return torch.randn(shape, generator=generator, dtype=torch.float32, device="cpu").to(like)


def _forked(device: torch.device) -> AbstractContextManager[None]:
    if device.type in ("cpu", "meta"):
        return torch.random.fork_rng(devices=[])
    return torch.random.fork_rng(devices=[device], device_type=device.type)


def state_of(device: torch.device) -> tuple[object, ...]:
    """What changes whenever a global generator of torch, NumPy or Python is drawn from."""
    states = [torch.get_rng_state()]
    if device.type not in ("cpu", "meta"):
        states.append(torch.get_device_module(device).get_rng_state(device))
    numpy_state = pickle.dumps(np.random.get_state())
    return *(state.numpy().tobytes() for state in states), numpy_state, random.getstate()


@contextmanager
def keeping_random_state(device: torch.device) -> Iterator[None]:
    """A block that leaves the global generators of torch, NumPy and Python as it found them."""
    python_state, numpy_state = random.getstate(), np.random.get_state()
    try:
        with _forked(device):
            yield
    finally:
        random.setstate(python_state)
        np.random.set_state(numpy_state)


@contextmanager
def seeded(seed: int, device: torch.device) -> Iterator[None]:
    """A block with its own random numbers on `device`. The global state comes back after it."""
    with _forked(device):
        torch.default_generator.manual_seed(seed)
        if device.type not in ("cpu", "meta"):
            torch.get_device_module(device).manual_seed(seed)
        yield
