"""Tests plantwd on real kernel drivers, in QEMU guests."""

import argparse
import functools
import signal
import sys
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Protocol, TypeVar

import virt
import virt_failsafe
import virt_scenarios
from checks import Failure
from host import WORK, RigError, emptied

Running = TypeVar("Running")
Booted_co = TypeVar("Booted_co", covariant=True)
# Takes the directory for its logs.
Test = Callable[[Path], None]


class Board(Protocol[Booted_co]):
    def boot(self, directory: Path) -> AbstractContextManager[Booted_co]: ...


def suite(
    name: str, prepare: Callable[[], Board[Running]], scenarios: Sequence[Callable[[Running], None]]
) -> dict[str, Test]:
    """A board is prepared once, and only if one of its scenarios runs."""
    board = functools.cache(prepare)

    def test(scenario: Callable[[Running], None], directory: Path) -> None:
        with board().boot(directory) as running:
            scenario(running)

    return {f"{name}/{each.__name__}": functools.partial(test, each) for each in scenarios}


TESTS = {
    **suite("virt", virt.Board, [*virt_scenarios.SCENARIOS, *virt_failsafe.SCENARIOS]),
    **suite("virt", lambda: virt.Board("plantwd=off"), [virt_failsafe.the_kernel_switch_is_obeyed]),
}


def passes(name: str) -> bool:
    print(name)
    directory = emptied(WORK / "logs" / name)
    try:
        TESTS[name](directory)
    except Failure as failure:
        print(f"  FAILED  {failure}\n  logs: {directory}")
        return False
    return True


def main() -> int:
    parser = argparse.ArgumentParser(prog="scripts/rig", description=__doc__)
    parser.add_argument("words", nargs="*", help="run only scenarios whose name has one of these")
    parser.add_argument("--list", action="store_true", help="print the names and run nothing")
    arguments = parser.parse_args()
    for word in arguments.words:
        if not any(word in name for name in TESTS):
            parser.error(f"no scenario's name has {word!r}: see --list")
    names = [name for name in TESTS if any(word in name for word in arguments.words or [""])]
    if arguments.list:
        print("\n".join(names))
        return 0
    # Unwinding is what ends the running guest.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        results = [passes(name) for name in names]
    except RigError as error:
        print(f"rig: {error}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        return 130
    print(f"{results.count(True)} passed, {results.count(False)} failed")
    return 0 if all(results) else 1


if __name__ == "__main__":
    sys.exit(main())
