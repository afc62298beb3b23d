"""The model that `train` saves."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy.special import expit

from torchpenal.errors import warn
from torchpenal.tables import store
from torchpenal.tables.encoding.features import Encoding
from torchpenal.tables.options import ReadOptions
from torchpenal.tables.reading.table import frame_table, read_table, refuse_unused

if TYPE_CHECKING:
    from torch import nn

Layers = list[tuple[np.ndarray, np.ndarray]]  # The weight and bias of each linear layer.
_BLOCK = 8192


def build_module(widths: Sequence[int]) -> "nn.Sequential":
    """Linear layers with ReLU between them."""
    from torch import nn  # predicting needs no torch

    pairs = zip(widths, widths[1:], strict=False)
    return nn.Sequential(*[part for pair in pairs for part in (nn.Linear(*pair), nn.ReLU())][:-1])


def compute_logits(layers: Layers, x: np.ndarray) -> np.ndarray:
    """One logit per sample, in float64, so that it depends on neither the device nor other rows."""
    logits = np.empty(len(x))
    for start in range(0, len(x), _BLOCK):
        hidden = x[start : start + _BLOCK].astype(np.float64)
        for weight, bias in layers:
            output = hidden @ weight.T.astype(np.float64) + bias
            hidden = np.maximum(output, 0)
        logits[start : start + _BLOCK] = output[:, 0]
    return logits


def save_model(
    folder: Path, layers: Layers, encoding: Encoding, target: str, positive: list[str]
) -> None:
    """Write the files that `TableModel.load` opens."""
    lists = [{"weight": weight.tolist(), "bias": bias.tolist()} for weight, bias in layers]
    store.write(folder / store.ENCODING, {"encoding": encoding.to_dict()})
    store.write(folder / store.MODEL, {"target": target, "positive": positive, "layers": lists})


class TableModel:
    """A classifier from `torchpenal train`, with the encoding of its columns.

    Get one with `TableModel.load`.

    Attributes:
        target: The column that it predicts.
        positive: The values of that column that count as 1.
    """

    def __init__(
        self, layers: Layers, encoding: Encoding, target: str, positive: list[str]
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
            valid = widths[1:][-1] == 1 and all(
                weight.shape == (*bias.shape, width) and np.isfinite(weight + bias[:, None]).all()
                for (weight, bias), width in zip(layers, widths, strict=False)
            )
            model = cls(layers, encoding, str(saved["target"]), list(saved["positive"]))
        except (KeyError, IndexError, TypeError, ValueError):
            valid = False
        if not valid:
            raise store.damaged(path)
        return model

    def module(self) -> "nn.Sequential":
        """A new torch module, which maps `features` to one logit per sample."""
        import torch

        with torch.random.fork_rng(devices=[]):
            module = build_module([self._encoding.width, *(len(b) for _, b in self._layers)])
        arrays = [array for layer in self._layers for array in layer]
        for parameter, array in zip(module.parameters(), arrays, strict=True):
            parameter.detach().copy_(torch.from_numpy(array))
        return module.eval()

    def features(self, table: str | os.PathLike[str] | pd.DataFrame, **reading: Any) -> np.ndarray:
        """The encoded samples, `[samples, width]` in float32.

        Args:
            table: A file, or a `DataFrame`. Columns are matched by name.
            **reading: `columns`, `encoding`, `separator`, `decimal`, `date_order` and `sheet`,
                as on the command line.
        """
        single_quotes = self._encoding.version > 1
        if isinstance(table, pd.DataFrame):
            if not all(name in ("decimal", "date_order") for name in reading):
                raise ValueError("a DataFrame takes only the options decimal and date_order.")
            reading.setdefault("decimal", ".")
            options = ReadOptions(**reading)
            cells = frame_table(table, single_quotes=single_quotes)
        else:
            options = ReadOptions(**reading)
            cells = read_table(
                Path(table), options, warn, may_lack=[self.target], single_quotes=single_quotes
            )
            refuse_unused(options, [cells])
        return self._encoding.transform(cells, options, warn)

    def predict(self, table: str | os.PathLike[str] | pd.DataFrame, **reading: Any) -> pd.DataFrame:
        """The columns `prediction` (0 or 1) and `probability`. Arguments: as for `features`."""
        logits = compute_logits(self._layers, self.features(table, **reading))
        return pd.DataFrame(
            {"prediction": (logits > 0).astype(int), "probability": expit(logits)},
            index=table.index if isinstance(table, pd.DataFrame) else None,
        )
