"""Counts the bytes that cross links."""

from torch import Tensor


class Traffic:
    """A total in two parts, so that adding a count that is on a device does not wait for it."""

    def __init__(self, total: int = 0) -> None:
        self._on_host = total
        self._on_device: Tensor | None = None

    def add(self, messages: Tensor | int, bytes_each: int) -> None:
        if not isinstance(messages, Tensor):
            self._on_host += messages * bytes_each
        elif not messages.is_meta:
            earlier = 0 if self._on_device is None else self._on_device.to(messages.device)
            self._on_device = messages * bytes_each + earlier

    @property
    def total(self) -> int:
        return self._on_host + (0 if self._on_device is None else int(self._on_device))
