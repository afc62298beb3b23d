"""The options of `torchpenal train`."""

from dataclasses import dataclass
from pathlib import Path

from torchpenal.tables.options import ReadOptions
from torchpenal.tables.spellings import key
from torchpenal.tables.training.bounds import Bound


@dataclass(frozen=True)
class TrainOptions:
    """What to train on, and how. From `target` on, each field is the flag of its name."""

    files: list[Path]
    reading: ReadOptions
    bounds: list[Bound]
    target: str
    positive: str | None
    ignore: list[str]
    categorical: list[str]
    pooled: bool
    holdout: float | None
    confidence: float | None
    agents: int | None
    agent_column: str | None
    network: str
    server: bool
    participation: float
    local_steps: int
    hidden: list[int]
    steps: int | None
    seed: int
    out: Path
    resume: bool
    overwrite: bool

    def __post_init__(self) -> None:
        names = [key(bound.name) for bound in self.bounds]
        if repeated := [name for name in names if names.count(name) > 1]:
            raise ValueError(f"--constraint bounds {repeated[0]} twice. Keep the tighter one.")
        if self.pooled and not self.bounds:
            raise ValueError("--pooled is given, but there is no --constraint to pool. Give one.")
        if self.confidence and not self.bounds:
            raise ValueError(
                "--confidence is given, but there is no --constraint to certify. Give one, or use "
                "--holdout alone to measure the accuracy."
            )
        if self.resume and self.overwrite:
            raise ValueError(
                "--resume keeps the earlier run and --overwrite replaces it. Give one."
            )


def resume_hint(overwrite: bool) -> str:
    """The change of flags that continues a run."""
    return "--resume" + " in place of --overwrite" * overwrite
