"""Spreads the agents over the processes that `torchrun` starts."""

from torchpenal.distributed.shards import shard

__all__ = ["shard"]
