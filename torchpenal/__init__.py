"""Train one model across agents that keep their own data and their own constraints."""

import lazy_loader

__version__ = "0.1.0"

# The stub file lists the exports. Loading them lazily lets `torchpenal --help` skip torch.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
