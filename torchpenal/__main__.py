"""`python -m torchpenal`."""

import sys

from torchpenal.cli.main import main

sys.exit(main())
