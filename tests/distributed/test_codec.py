"""What ranks can tell each other, and what they refuse to read."""

import enum
import math
import pickle
import sys
from collections import namedtuple
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest
import torch

from torchpenal.constraints.reading import Meaning
from torchpenal.distributed.codec import decode, encode
from torchpenal.files import FolderInUseError
from torchpenal.network.world import described


def sent(item):
    return decode(encode(item), sender=1)


@pytest.mark.parametrize(
    "item",
    [
        [None, True, 1, 1.0, -0.0, 0.1 + 0.2, 2**130, math.nan, -math.inf, 1 - 2j, "é\n\udcff"],
        ((), [], {}, set(), frozenset({(1, 2)}), b"", b"\n\xff", ["tensor", "torch.int8", 1]),
        {1: "a", "1": "b", (None, 2.5): {3}, Meaning(label_axis=1): [Meaning()]},
        (torch.Size([2, 0]), torch.bfloat16, Path("runs/a b")),
        (np.float64(0.5), np.bool_(True), np.array(3, np.uint32), np.zeros((0, 2), np.complex64)),
        np.arange(6.0).reshape(2, 3).T,
        (FolderInUseError("taken"), NotADirectoryError("a file"), OSError(28, "full")),
    ],
)
def test_plain_data_arrives_with_its_types_and_values(item):
    assert repr(sent(item)) == repr(item)


def test_an_error_keeps_its_file():
    assert str(sent(PermissionError(13, "denied", "runs"))) == "[Errno 13] denied: 'runs'"


@pytest.mark.parametrize(
    "dtype", [torch.bool, torch.uint16, torch.long, torch.bfloat16, torch.double, torch.cfloat]
)
def test_tensors_arrive_whatever_their_strides(dtype):
    x = torch.arange(6).view(2, 3).to(dtype)
    tensors = [x, x.T, x[:, 1], x[0, 1], x[:0], x[0, 1].expand(1), x[:1].expand(4, 3), x.conj()]
    torch.testing.assert_close(sent(tensors), tensors, rtol=0, atol=0)


@pytest.mark.parametrize("item", [object(), len, np.array([None]), torch.eye(2).to_sparse()])
def test_anything_else_is_refused_by_its_sender(item):
    with pytest.raises(TypeError, match="cannot be sent to other ranks"):
        encode({"key": [item]})


@pytest.mark.parametrize(
    "message",
    [
        b"",
        pickle.dumps([1, 2]),
        b'{"a":1}\n',
        b"[]\n",
        pytest.param(b"[" * 100_000, id="deep"),
        b"1\nmore",
        b'["dict",[["list"],1]]\n',
        b'["tensor","torch.float32",2]\n1234',
        b'["tensor","torch.float32",-1]\n1234',
        b'["tensor","torch.float32",99999999999,99999999999]\n',
        b'["tensor","torch.qint8",1]\n1',
        b'["array","object",1]\n12345678',
        b'["error","SystemExit"]\n',
        b'["record","torchpenal.constraints.reading.Meaning",1]\n',
        b'["record","functools.CacheInfo",1,2,3,4]\n',
        b'["record","this.Zen"]\n',
    ],
)
def test_a_malformed_message_is_refused_and_imports_nothing(message):
    with pytest.raises(ValueError, match="the message from rank 3 is malformed"):
        decode(message, sender=3)
    assert "this" not in sys.modules


Colour, Pair = enum.Enum("Colour", "red blue"), namedtuple("Pair", "first second")


@dataclass(frozen=True)
class Options:
    value: object


class Anything:
    def __repr__(self):
        return f"Anything({id(self)})"


@pytest.mark.parametrize(
    ("value", "alike", "other"),
    [
        (torch.tensor(0.5), np.float32(0.5), 0.25),
        (Colour.red, Colour.red, Colour.blue),
        (torch.float32, torch.float, torch.float64),
        (Pair(1, {8, 0}), (1.0, {0, 8}), (1, {0})),
        ({Options(lambda: 0): 1}, {Options(lambda: 0): 1}, {Options(sent): 1}),
        (Anything(), Anything(), Anything),
    ],
)
def test_a_users_values_are_compared_by_their_descriptions(value, alike, other):
    assert sent(described(value)) == sent(described(alike)) != sent(described(other))
