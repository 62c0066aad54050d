"""Breaks each guarantee in a copy of the code, and expects its test to fail: `make mutants`."""

import pkgutil
import re
import shutil
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from importlib import import_module
from pathlib import Path

from tests.support.workers import ROOT

_PYTEST = (sys.executable, "-m", "pytest", "-q", "-m", "not checkers")
_AT_ONCE = 3


def mutants():
    for module in pkgutil.iter_modules([str(Path(__file__).parent)]):
        if module.name != "__main__":
            yield from import_module(f"tests.mutants.{module.name}").MUTANTS.items()


def all_tests():
    done = subprocess.run([*_PYTEST, "--collect-only"], cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout
    return [line for line in done.stdout.splitlines() if "::" in line]


def files_for(selection, tests):
    """Collecting only the files that `-k` could choose from saves seconds for each mutant."""
    words = set(re.findall(r"[^\s()]+", selection.lower())) - {"and", "or", "not"}
    return sorted({id.partition("::")[0] for id in tests if any(w in id.lower() for w in words)})


def try_mutant(file, piece, replacement, selection, tests):
    """Returns whether a test failed, and the first line of its failure or else pytest's summary."""
    with tempfile.TemporaryDirectory() as copy:
        shutil.copytree(ROOT, copy, ignore=shutil.ignore_patterns(".*"), dirs_exist_ok=True)
        # The tests of upgrades take the released code from the history.
        Path(copy, ".git").symlink_to(ROOT / ".git")
        source = Path(copy, "worker", file)
        if not source.exists() or source.read_text().count(piece) != 1:
            return False, f"{file} does not hold {piece!r} exactly once"
        source.write_text(source.read_text().replace(piece, replacement))
        options = ["-x", "--tb=line", "--show-capture=no", "-k", selection]
        command = [*_PYTEST, *options, *files_for(selection, tests)]
        done = subprocess.run(command, cwd=copy, capture_output=True, text=True)
    lines = done.stdout.splitlines() or [done.stderr]
    cause = next((line for line in lines if line.startswith("E ")), lines[-1])
    return "1 failed" in lines[-1], cause[:150]


def main(wanted):
    chosen, tests = [each for each in mutants() if wanted in each[0]], all_tests()
    if not chosen:
        sys.exit(f"no mutant has {wanted!r} in its name")
    missed = 0
    with ThreadPoolExecutor(_AT_ONCE) as threads:
        ends = threads.map(lambda each: try_mutant(*each[1], tests), chosen)
        for (guarantee, _), (caught, cause) in zip(chosen, ends, strict=True):
            print(f"{'caught' if caught else 'MISSED'}: {guarantee}\n    {cause}", flush=True)
            missed += not caught
    print(f"{len(chosen) - missed} of {len(chosen)} mutants were caught")
    sys.exit(bool(missed))


if __name__ == "__main__":
    main(" ".join(sys.argv[1:]))
