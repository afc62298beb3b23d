"""What methods are built from. A part of your own keeps its state in a dataclass."""

from torchpenal.parts.state import Part, stored

__all__ = ["Part", "stored"]
