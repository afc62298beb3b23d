"""What a caller says about the files, and how it hears of what was found in them."""

from collections.abc import Callable
from dataclasses import dataclass

from torchpenal.errors import choice

Notify = Callable[[str], None]  # Receives each notice for the user.


@dataclass
class ReadOptions:
    """What the command line says about the files. None leaves it to the file."""

    columns: list[str] | None = None
    encoding: str | None = None
    separator: str | None = None
    decimal: str | None = None
    date_order: str | None = None
    sheet: str | None = None

    def __post_init__(self) -> None:
        if self.decimal is not None and self.decimal not in (".", ","):
            raise ValueError(f"--decimal is {self.decimal!r}. Give '.' or ','.")
        if self.date_order is not None:
            choice("--date-order", self.date_order, ("dmy", "mdy"))
