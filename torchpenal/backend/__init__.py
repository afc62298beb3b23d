"""Runs callables written for one agent on all agents: by vmap, in a loop, or compiled."""
