"""Runs mutmut over the privacy package and the ledger, and compares its survivors with the list.

    python -m tests.mutation [--keep-kills] [core/privacy] [ledger]

Each package faces its own tests, in a copy under build/mutation. The copy keeps its verdicts, so a
later run tries only unlisted survivors, and functions whose code or test files have changed. After
only adding to the tests, `--keep-kills` saves trying the last of these.
"""

import ast
import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

from mutmut.mutation.data import SourceFileMutationData

from tests.mutation.listed import HARMLESS, changed_line, entries_for, function_of

HERE = Path(__file__).resolve().parent
PROJECT = HERE.parents[1]
# Each package by the folder of its tests.
PACKAGES = {"core/privacy": "app/core/privacy", "ledger": "app/features/ledger"}
# Only a failed test is a kill, since a timeout may be the machine's. The plugin fails endless ones.
FAILED = 1


class Undecorate(ast.NodeTransformer):
    """Turns `@wrap def f` into `def f` and `f = wrap(f)`.

    mutmut skips decorated functions, and the sensitivities and the calibration are among them.
    """

    def visit_FunctionDef(self, function):
        wrappers = [ast.unparse(each) for each in function.decorator_list]
        if len(wrappers) != 1 or not ("property" in wrappers[0] or "cache" in wrappers[0]):
            return function
        function.decorator_list = []
        return [function, *ast.parse(f"{function.name} = {wrappers[0]}({function.name})").body]


def copy_project(package):
    copy = PROJECT / "build" / "mutation" / package
    for folder in ("app", "benchmarks", "migrations", "tests"):
        shutil.rmtree(copy / folder, ignore_errors=True)
        shutil.copytree(PROJECT / folder, copy / folder)
    shutil.copy2(PROJECT / "pyproject.toml", copy)
    config = (HERE / "mutmut.cfg").read_text("utf-8").format(tests=package, code=PACKAGES[package])
    (copy / "setup.cfg").write_text(config, "utf-8")
    for path in copy.glob(f"{PACKAGES[package]}/**/*.py"):
        original = PROJECT / path.relative_to(copy)
        tree = Undecorate().visit(ast.parse(path.read_text("utf-8")))
        path.write_text(ast.unparse(tree) + "\n", "utf-8")
        shutil.copystat(original, path)
    return copy


def verdicts():
    """mutmut's record of each file's mutants."""
    for meta in sorted(Path("mutants").glob("app/**/*.py.meta")):
        record = SourceFileMutationData(path=meta.relative_to("mutants").with_suffix(""))
        record.load()
        yield record


def forget_unlisted():
    """So that they face the tests that were written since."""
    for record in verdicts():
        for name, code in record.exit_code_by_key.items():
            if code != FAILED and not entries_for(name):
                record.exit_code_by_key[name] = None
        record.save()


def overlook_edited_tests():
    if (path := Path("mutants/mutmut-stats.json")).exists():
        path.write_text(json.dumps(json.loads(path.read_bytes()) | {"test_file_hashes": {}}))


def compare(package):
    """Prints how the survivors differ from the list, and returns whether they do."""
    codes = {name: code for each in verdicts() for name, code in each.exit_code_by_key.items()}
    killed = listed = 0
    lines_of = {entry: set() for entry in HARMLESS[package]}
    for name, code in codes.items():
        for entry in (entries := entries_for(name)):
            lines_of[entry].add(changed_line(name))
        if code == FAILED:
            killed += 1
        elif entries:
            listed += 1
        else:
            print(f"Not killed (exit {code}): {function_of(name)}: {changed_line(name)}")
    # Listed mutants are not tried, so a loose entry would hide harmful ones.
    loose = sorted(entry for entry, lines in lines_of.items() if len(lines) != 1)
    for entry in loose:
        print(f"Matches {len(lines_of[entry])} changes, and not one: {': '.join(entry)}")
    print(f"{package}: {len(codes)} mutants, {killed} killed, {listed} listed as harmless.")
    return bool(loose or not killed or killed + listed < len(codes))


def run(package, keeps_kills):
    os.chdir(copy_project(package))
    forget_unlisted()
    if keeps_kills:
        overlook_edited_tests()
    command = [sys.executable, "-m", "mutmut", "run", "--max-children", "1"]
    subprocess.run(command, check=True, env=os.environ | {"PYTHONPATH": ""})
    return compare(package)


if __name__ == "__main__":
    chosen = [each for each in sys.argv[1:] if each != "--keep-kills"]
    if unknown := set(chosen) - set(PACKAGES):
        sys.exit(f"Cannot mutate {min(unknown)}. Choose from: {', '.join(PACKAGES)}.")
    sys.exit(max(run(package, "--keep-kills" in sys.argv) for package in chosen or PACKAGES))
