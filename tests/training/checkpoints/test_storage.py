import random

import numpy as np
import torch

from torchpenal.training.checkpoints import storage


class Anything:
    pass


def test_no_flipped_bit_gives_other_content(tmp_path):
    path, weight = tmp_path / "file.pt", torch.arange(40.0)
    storage.write({"format": 1, "weight": weight}, path)
    whole, rng = path.read_bytes(), random.Random(0)
    for place in range(0, len(whole), 7):
        damaged = bytearray(whole)
        damaged[place] ^= 1 << rng.randrange(8)
        path.write_bytes(damaged)
        content = storage.read(path)
        assert content is None or torch.equal(content["weight"], weight), place


def test_a_file_that_needs_unpickling_is_not_read(tmp_path):
    torch.save({"format": 1, "object": Anything()}, tmp_path / "file.pt")
    assert storage.read(tmp_path / "file.pt") is None


def test_the_states_of_usual_generators_survive(tmp_path):
    state = {
        "format": 1,
        "python": random.Random(0).getstate(),
        "numpy": np.random.default_rng(0).bit_generator.state,
        "legacy": np.random.RandomState(0).get_state(),
        "bytes": [b"", b"\xff\x00"],
    }
    storage.write(state, tmp_path / "file.pt")
    np.testing.assert_equal(storage.read(tmp_path / "file.pt"), state)


def test_checkpoints_have_checksums_even_if_torch_is_told_to_omit_them(tmp_path):
    torch.serialization.set_crc32_options(False)
    try:
        storage.write({"format": 1}, tmp_path / "file.pt")
    finally:
        torch.serialization.set_crc32_options(True)
    assert storage.read(tmp_path / "file.pt") == {"format": 1}
