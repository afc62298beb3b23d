"""What crosses the links: between neighbours, or to and from a server."""

from torchpenal.parts.exchange.base import Exchange
from torchpenal.parts.exchange.gossip import Gossip
from torchpenal.parts.exchange.server import Server

__all__ = ["Exchange", "Gossip", "Server"]
