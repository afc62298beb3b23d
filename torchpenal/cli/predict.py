"""`torchpenal predict`."""

import argparse
import sys
import warnings

from torchpenal.cli.shell import from_arguments
from torchpenal.tables.model import TableModel
from torchpenal.tables.options import ReadOptions


def run(arguments: argparse.Namespace) -> int:
    warnings.simplefilter("always", UserWarning)  # The model's notices, which `main` prints.
    model = TableModel.load(arguments.folder)
    predictions = model.predict(arguments.file, **vars(from_arguments(ReadOptions, arguments)))
    predictions.to_csv(sys.stdout, index=False, lineterminator="\n", float_format="%.9g")
    return 0
