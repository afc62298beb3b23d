"""`torchpenal predict`."""

import argparse
import sys

from torchpenal.cli.model import TableModel
from torchpenal.cli.shell import notify, read_options


def run(options: argparse.Namespace) -> int:
    model = TableModel.load(options.folder)
    x = model._features(options.file, read_options(options), notify)
    model._predict(x).to_csv(sys.stdout, index=False, lineterminator="\n", float_format="%.9g")
    return 0
