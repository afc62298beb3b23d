"""Records an eager call once as plain tensor operations, and replays them.

Most of an eager round on a small model goes into `torch.func`'s dispatch, which a replay skips. A
replay gives the same bits as the eager call, so when a run begins to replay changes no result.

- `guards` finds everything that the call can read, and writes the code that checks it.
- `recording` lists the call's operations.
- `program` drops those that are not needed, and writes the code that runs the rest.
- `replayer` decides when to record, and falls back to the eager call.
"""

from torchpenal.backend.replay.replayer import Replayer

__all__ = ["Replayer"]
