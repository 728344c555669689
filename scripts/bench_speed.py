"""Speed and memory, as ratios within one run. Run it on a quiet machine, with the `bench` extra.

    python scripts/bench_speed.py [SECTION...]

The training section writes 10 GB to the temporary folder.
"""

import argparse
import logging
from importlib import import_module

SECTIONS = ("scoring", "archives", "training", "reading", "methods", "reports")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("sections", nargs="*", metavar="SECTION", help=f"any of {', '.join(SECTIONS)}")
    sections = parser.parse_args().sections or SECTIONS
    if unknown := set(sections) - set(SECTIONS):
        parser.error(f"no section {min(unknown)}")
    logging.getLogger("tsad").setLevel(logging.ERROR)
    for section in sections:
        print(f"\n## {section}\n", flush=True)
        import_module(f"speed.{section}").run()


if __name__ == "__main__":
    main()
