"""Numbers as tensors, which compiled code takes without recompiling when they change."""

from torch import Tensor


class DeviceScalar:
    """Makes a new tensor only when the number, the device or the dtype has changed."""

    def __init__(self) -> None:
        self._key: object = None

    def __call__(self, value: float, like: Tensor) -> Tensor:
        key = (value, like.dtype, like.device)
        if key != self._key:
            self._key, self._tensor = key, like.new_full((), value)
        return self._tensor
