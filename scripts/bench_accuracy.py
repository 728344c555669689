"""The ensemble's accuracy, beside its peers and baselines. Prints Markdown tables.

    python scripts/bench_accuracy.py [SECTION...]

Each run is kept under bench-results/, keyed by the code that made it, so the same command goes on where it
stopped. The public data is found through TSAD_DATA.
"""

import argparse
import hashlib
import json
import logging
import os
import sys
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import torch

from accuracy import bearings, causes, confirmation, labelled, planted, plants, skab, suite, years
from public_data import DATA, ROOT
from tsad.io.output import atomic

SECTIONS = {
    **plants.SECTIONS,
    "confirmation": confirmation.CONFIRMATION,
    "causes": causes.CAUSES,
    "bearings": bearings.BEARINGS,
    "years": years.YEARS,
    "suite": suite.TRAINED,
    "detect": suite.IN_PLACE,
    "search": suite.LARGER_SEARCH,
    "skab": skab.SKAB,
    "planted": planted.PLANTED,
    "labelled": labelled.RECIPES,
    "thesis": labelled.THESIS,
}
_CODE = (
    "tsad/kernels",
    "tsad/io",
    "tsad/preprocessing",
    "tsad/networks",
    "tsad/members",
    "tsad/scoring",
    "tsad/alarms",
    "tsad/training",
    "tsad/model",
)


def _code_digest() -> str:
    folders = [ROOT / name for name in (*_CODE, "models", "training", "scripts/accuracy")]
    paths = sorted(
        path for folder in folders for path in folder.rglob("*") if path.suffix in (".py", ".toml")
    )
    return hashlib.sha256(
        b"".join(path.read_bytes() for path in (*paths, ROOT / "tsad/tuned.py"))
    ).hexdigest()[:12]


def _kept_run(section: str, key: str, folder: Path) -> Any:
    path = folder / section / f"{key.replace('/', ' ')}.json"
    if not path.exists():
        torch.set_num_threads(1)
        logging.getLogger("tsad").setLevel(logging.ERROR)
        result = SECTIONS[section].run(key)
        with atomic(path) as temporary:
            temporary.write_text(json.dumps(result))
        print(f"{section}: {key}", file=sys.stderr)
    return json.loads(path.read_text())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("sections", nargs="*", metavar="SECTION", help=f"any of {', '.join(SECTIONS)}")
    parser.add_argument("--workers", type=int, default=os.cpu_count(), help="runs at once, one thread each")
    arguments = parser.parse_args()
    if unknown := set(arguments.sections) - set(SECTIONS):
        parser.error(f"no section {min(unknown)}")
    folder = ROOT / "bench-results" / _code_digest()
    with ProcessPoolExecutor(arguments.workers, get_context("spawn")) as pool:
        for name in arguments.sections or SECTIONS:
            if SECTIONS[name].needs_data and not DATA.is_dir():
                print(f"## {name}\n\nSkipped: no public data at {DATA}; set TSAD_DATA.\n")
                continue
            runs = {key: pool.submit(_kept_run, name, key, folder) for key in SECTIONS[name].keys()}  # noqa: SIM118
            text = SECTIONS[name].show({key: run.result() for key, run in runs.items()})
            print(f"## {name}\n\n{text}\n", flush=True)


if __name__ == "__main__":
    main()
