"""Speed and memory, as ratios within one run. Run it on a quiet machine, with the `bench` extra.

    python scripts/bench_speed.py [SECTION...]

With no section it measures the targets, in about ten minutes. Their baseline is the last release, which
is unpacked from git into build/. `all` adds the slower surveys, of which `commands` writes 10 GB to the
temporary folder.
"""

import argparse
import logging
from importlib import import_module

from speed.targets import TARGETS, bench

SURVEYS = ("archives", "commands", "reading", "methods", "reports", "service", "card")
SECTIONS = (*TARGETS, *SURVEYS)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument(
        "sections", nargs="*", metavar="SECTION", help=f"all, or any of {', '.join(SECTIONS)}"
    )
    sections = parser.parse_args().sections or [*TARGETS]
    if unknown := set(sections) - {"all", *SECTIONS}:
        parser.error(f"no section {min(unknown)}")
    sections = SECTIONS if "all" in sections else sections
    logging.getLogger("tsad").setLevel(logging.ERROR)
    with bench() as shared:
        for section in (each for each in sections if each in TARGETS):
            print(f"\n## {section}\n", flush=True)
            TARGETS[section](shared)
    for section in (each for each in sections if each in SURVEYS):
        print(f"\n## {section}\n", flush=True)
        import_module(f"speed.{section}").run()


if __name__ == "__main__":
    main()
