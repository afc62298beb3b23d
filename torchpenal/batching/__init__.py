"""Runs callables written for one agent on all agents: vmap, the loop and ragged shards."""
