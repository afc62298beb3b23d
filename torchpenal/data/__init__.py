"""Each agent's own data."""

from torchpenal.data.agent_data import AgentData

__all__ = ["AgentData"]
