"""The recursions that move the agents."""
