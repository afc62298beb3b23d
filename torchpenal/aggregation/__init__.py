"""What a server can use in place of the mean, so that a few faulty clients cannot steer it.

Give one to `tp.Network.server` as `aggregate=`. Each acts on every weight by itself, and on the
buffers too.
"""

from torchpenal.aggregation.median import Median
from torchpenal.aggregation.trimmed_mean import TrimmedMean

__all__ = ["Median", "TrimmedMean"]
