"""The model that `train` saves."""

import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy.special import expit

from torchpenal.cli import store
from torchpenal.cli.features import Encoding
from torchpenal.cli.tables import ReadOptions, frame_table, read_table, refuse_unused
from torchpenal.errors import warn

if TYPE_CHECKING:
    from torch import nn

_BLOCK = 8192


def build_module(widths: Sequence[int]) -> "nn.Sequential":
    """Linear layers with ReLU between them."""
    from torch import nn  # predicting needs no torch

    pairs = zip(widths, widths[1:], strict=False)
    return nn.Sequential(*[part for pair in pairs for part in (nn.Linear(*pair), nn.ReLU())][:-1])


class TableModel:
    """A classifier from `torchpenal train`, with the encoding of its columns.

    Get one with `TableModel.load`.

    Attributes:
        target: The column that it predicts.
        positive: The values of that column that count as 1.
    """

    def __init__(
        self,
        layers: list[tuple[np.ndarray, np.ndarray]],
        encoding: Encoding,
        target: str,
        positive: list[str],
    ) -> None:
        self._layers, self._encoding = layers, encoding
        self.target, self.positive = target, positive

    @classmethod
    def load(cls, folder: str | os.PathLike[str]) -> "TableModel":
        """Open the folder that was given to `train --out`. It runs no code from the files."""
        path = Path(folder) / store.MODEL
        saved = store.read(path)
        encoding = Encoding.from_dict(store.read(Path(folder) / store.ENCODING).get("encoding"))
        try:
            layers = [
                (np.array(layer["weight"], np.float32), np.array(layer["bias"], np.float32))
                for layer in saved["layers"]
            ]
            widths = [encoding.width, *(len(bias) for _, bias in layers)]
            whole = widths[1:][-1] == 1 and all(
                weight.shape == (*bias.shape, width) and np.isfinite(weight + bias[:, None]).all()
                for (weight, bias), width in zip(layers, widths, strict=False)
            )
            model = cls(layers, encoding, str(saved["target"]), list(saved["positive"]))
        except (KeyError, IndexError, TypeError, ValueError):
            whole = False
        if not whole:
            raise store.damaged(path)
        return model

    def _save(self, folder: Path) -> None:
        layers = [{"weight": w.tolist(), "bias": b.tolist()} for w, b in self._layers]
        store.write(folder / store.ENCODING, {"encoding": self._encoding.to_dict()})
        content = {"target": self.target, "positive": self.positive, "layers": layers}
        store.write(folder / store.MODEL, content)

    def module(self) -> "nn.Sequential":
        """A new torch module, which maps `features` to one logit a row."""
        import torch

        with torch.random.fork_rng(devices=[]):
            module = build_module([self._encoding.width, *(len(b) for _, b in self._layers)])
        arrays = [array for layer in self._layers for array in layer]
        for parameter, array in zip(module.parameters(), arrays, strict=True):
            parameter.detach().copy_(torch.from_numpy(array))
        return module.eval()

    def features(self, table: str | os.PathLike[str] | pd.DataFrame, **reading: Any) -> np.ndarray:
        """The encoded rows, `[rows, width]` in float32.

        Args:
            table: A file, or a `DataFrame`. Columns are matched by name.
            **reading: `columns`, `encoding`, `separator`, `decimal`, `date_order` and `sheet`,
                as on the command line.
        """
        if not isinstance(table, pd.DataFrame):
            return self._features(Path(table), ReadOptions(**reading), warn)
        if not all(name in ("decimal", "date_order") for name in reading):
            raise ValueError("a DataFrame takes only the options decimal and date_order.")
        reading.setdefault("decimal", ".")
        cells = frame_table(table, single_quotes=self._encoding.version > 1)
        return self._encoding.transform(cells, ReadOptions(**reading), warn)

    def _features(self, path: Path, options: ReadOptions, notify: Callable[[str], None]) -> Any:
        table = read_table(
            path, options, notify, may_lack=[self.target], single_quotes=self._encoding.version > 1
        )
        refuse_unused(options, [table])
        return self._encoding.transform(table, options, notify)

    def predict(self, table: str | os.PathLike[str] | pd.DataFrame, **reading: Any) -> pd.DataFrame:
        """The columns `prediction` (0 or 1) and `probability`. The arguments are `features`'s."""
        found = self._predict(self.features(table, **reading))
        return found.set_axis(table.index) if isinstance(table, pd.DataFrame) else found

    def _predict(self, x: np.ndarray) -> pd.DataFrame:
        logits = self._logits(x)
        return pd.DataFrame({"prediction": (logits > 0).astype(int), "probability": expit(logits)})

    def _logits(self, x: np.ndarray) -> np.ndarray:
        # In float64, so that a row's prediction does not depend on the device or the other rows.
        logits = np.empty(len(x))
        for start in range(0, len(x), _BLOCK):
            hidden = x[start : start + _BLOCK].astype(np.float64)
            for weight, bias in self._layers:
                output = hidden @ weight.T.astype(np.float64) + bias
                hidden = np.maximum(output, 0)
            logits[start : start + _BLOCK] = output[:, 0]
        return logits
