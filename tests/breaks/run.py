"""`make test-breaks`: builds the daemon with each fault of table.py, and expects its test to fail.

The faults go into a copy of the tree under build/, one at a time. The tests are first run without
any, since a test that fails anyway shows nothing.
"""

import argparse
import os
import shutil
import subprocess
import sys
from pathlib import Path
from xml.etree import ElementTree

from table import BREAKS, Break

ROOT = Path(__file__).resolve().parents[2]
COPY = ROOT / "build/breaks"
FOLDERS = ["io", "shm", "http", "daemon", "tools", "tests", "examples", "packaging", "build/obj"]


def copy_tree() -> None:
    """With the objects and their times, so that only what a fault touches is compiled."""
    shutil.rmtree(COPY, ignore_errors=True)
    for folder in FOLDERS:
        shutil.copytree(ROOT / folder, COPY / folder)
    shutil.copy2(ROOT / "Makefile", COPY)


def build() -> None:
    command = ["make", "VARIANT=release", "WARNINGS=", "all"]
    result = subprocess.run(command, cwd=COPY, capture_output=True, text=True)
    if result.returncode:
        sys.exit(result.stdout + result.stderr)


def first_failure(tests: list[str]) -> str | None:
    """The test that failed and the first line of why, or None if all have passed."""
    report = COPY / "build/report.xml"
    result = subprocess.run(
        [sys.executable, "-m", "pytest", "-q", "-x", f"--junitxml={report}", *tests],
        cwd=COPY / "tests/system", env={**os.environ, "OBJCACHED_BUILD": "build"},
        capture_output=True, text=True)
    if result.returncode not in (0, 1):  # such as for a test that does not exist
        sys.exit(result.stdout + result.stderr)
    cases = ElementTree.parse(report).findall(".//testcase")
    skips = [skip for case in cases for skip in case.iter("skipped")]
    if len(skips) == len(cases):
        sys.exit(f"{' '.join(tests)} cannot run here: {skips[0].get('message')}")
    for case in cases:
        for problem in [*case.iter("failure"), *case.iter("error")]:
            reason = problem.get("message", "").partition("\n")[0]
            return f"{case.get('name')}: {reason[:100]}"
    return None


def is_caught(fault: Break) -> bool:
    path = COPY / fault.file
    source = path.read_text()
    path.write_text(source.replace(fault.sound, fault.broken))
    build()
    failure = first_failure([fault.test])
    path.write_text(source)
    print(f"{'caught' if failure else 'MISSED'}  invariant {fault.invariant}: {fault.name}\n"
          f"        {failure or fault.test + ' passed'}", flush=True)
    return failure is not None


def main() -> int:
    parser = argparse.ArgumentParser(prog="breaks", description=__doc__)
    parser.add_argument("invariants", type=int, nargs="*", help="only the faults of these")
    wanted = parser.parse_args().invariants
    faults = [fault for fault in BREAKS if not wanted or fault.invariant in wanted]
    if not faults:
        parser.error("the table has no fault of such an invariant")
    for fault in faults:
        if (ROOT / fault.file).read_text().count(fault.sound) != 1:
            sys.exit(f"{fault.file} no longer has {fault.sound!r} exactly once; update table.py")
    copy_tree()
    build()
    if failure := first_failure(sorted({fault.test for fault in faults})):
        sys.exit(f"This fails without any fault: {failure}")
    caught = sum(map(is_caught, faults))
    print(f"{caught} of {len(faults)} faults were caught")
    shutil.rmtree(COPY)
    return 0 if caught == len(faults) else 1


if __name__ == "__main__":
    sys.exit(main())
