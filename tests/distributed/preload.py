"""What the fork server imports once, so that a rank starts in a blink."""

import gc

import pytest  # noqa: F401
import torch
import torch._dynamo
import torch.utils.tensorboard

from tests.distributed import runs

torch.set_num_threads(1)  # a fork does not inherit threads
runs.train(("penalized",), steps=2)  # whatever torch imports on first use
gc.freeze()  # or each child would copy the pages of all that is imported
