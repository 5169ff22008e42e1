"""Which mutants survivors.toml calls harmless. Run it from the folder that holds `mutants`."""

import tomllib
from pathlib import Path

from mutmut.mutation.diff_apply import get_diff_for_mutant

_GROUPS = tomllib.loads(Path(__file__).with_name("survivors.toml").read_text("utf-8"))
HARMLESS = {
    package: {tuple(mutant.split(": ", 1)) for group in groups for mutant in group["mutants"]}
    for package, groups in _GROUPS.items()
}


def function_of(name):
    module, _, function = name.partition("__mutmut")[0].rpartition(".x")
    return f"{module.rpartition('.')[2]}.{function[1:].replace('ǁ', '.')}"


def changed_line(name):
    """With its function, this outlasts the name that mutmut gives a mutant."""
    path = Path(name.rpartition(".")[0].replace(".", "/") + ".py")
    diff = get_diff_for_mutant(name, path=path).splitlines()[2:]
    return " ".join(each[1:].strip() for each in diff if each.startswith("+"))


def entries_for(name):
    own = [
        each for package in HARMLESS.values() for each in package if each[0] == function_of(name)
    ]
    line = changed_line(name) if own else ""
    return {each for each in own if each[1] in line}
