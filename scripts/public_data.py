"""Where the benchmarks find the repository and the public data."""

import os
from pathlib import Path

ROOT = Path(__file__).parents[1]
DATA = ROOT / os.environ.get("TSAD_DATA", "../shared/data")
