"""Programs written against a released version keep working: additions pass, removals fail.

Each ``fixtures/interface-RELEASE.json`` lists the names, members, arguments and flags of a release.
It is named by its version or its commit. To record one, run this in that checkout::

    PYTHONPATH=src python tests/test_released.py > tests/fixtures/interface-RELEASE.json
"""

import argparse
import ast
import inspect
import json
import pkgutil
import re
from importlib import import_module
from pathlib import Path
from unittest import mock

import pytest

import memkern
from memkern import cli

RECORDS = sorted((Path(__file__).parent / "fixtures").glob("interface-*.json"))
UNRELEASED_CONSTRUCTORS = {"Fit"}  # only memkern.fit makes one
POSITIONAL = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")
VARIADIC = ("VAR_POSITIONAL", "VAR_KEYWORD")
SPECIAL = ("__call__", "__len__", "__iter__", "__getitem__")


def resolve(path):
    """The object at a dotted path, as ``from package import name`` finds it. None if it is gone."""
    parent, _, name = path.rpartition(".")
    owner = resolve(parent) if parent else None
    if hasattr(owner, name):
        return getattr(owner, name)
    try:
        return import_module(path)
    except ModuleNotFoundError:
        return None


def arguments(function):
    """[name, kind, default] of each argument; the default is None where one is required."""
    try:
        parameters = inspect.signature(function).parameters.values()
    except ValueError:  # a built-in, such as an exception
        return []
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default).split(" at 0x")[0]]
        for p in parameters
        if not p.name.startswith("_") and p.name != "self"
    ]


def members(cls):
    """The public members of a class: a method's arguments, or None for an attribute."""
    names = set()
    for base in cls.__mro__:
        if base.__module__.startswith("memkern"):
            names |= {*vars(base), *inspect.get_annotations(base)}
            for line in re.findall(
                r"^ *(self\.[\w., ]+?)(?::.*)? = ", inspect.getsource(base), re.M
            ):
                names |= set(re.findall(r"self\.(\w+)", line))
    public = sorted(name for name in names if not name.startswith("_") or name in SPECIAL)
    values = {name: getattr(cls, name, None) for name in public}
    return {
        name: arguments(value) if inspect.isfunction(value) or inspect.ismethod(value) else None
        for name, value in values.items()
    }


def describe(path):
    """What a program can rely on, for one name and its members."""
    value = resolve(path)
    if value is None:
        return {}
    if not inspect.isclass(value):
        return {path: arguments(value) if callable(value) else None}
    made = None if value.__name__ in UNRELEASED_CONSTRUCTORS else arguments(value)
    return {path: made} | {f"{path}.{name}": found for name, found in members(value).items()}


def flags():
    """Every flag and positional argument of the command line, by command."""
    with mock.patch.object(argparse.ArgumentParser, "parse_args", autospec=True) as parse:
        parse.side_effect = SystemExit(0)  # stop as soon as the parser is built
        cli.main([])
    found, parsers = {}, [("memkern", parse.call_args.args[0])]
    for command, parser in parsers:
        for action in parser._actions:
            if isinstance(action.choices, dict):
                parsers += [(f"{command} {name}", one) for name, one in action.choices.items()]
                continue
            for name in action.option_strings or [action.metavar]:
                found[f"{command} {name}"] = {
                    "values": action.nargs,
                    "default": action.default,
                    "required": action.required,
                    "choices": action.choices and list(action.choices),
                }
    return found


def broken_calls(old, new):
    """How a call that suited the arguments `old` could fail, or change meaning, under `new`."""
    if old is None:
        return []
    if new is None:
        return ["cannot be called"]
    faults, current = [], {name: (i, kind, default) for i, (name, kind, default) in enumerate(new)}
    for position, (name, kind, default) in enumerate(old):
        if kind in VARIADIC:
            if kind not in [one[1] for one in new]:
                faults.append(f"lost *{name}")
        elif name not in current:
            faults.append(f"lost the argument {name}")
        elif kind in POSITIONAL and current[name][:2] != (position, kind):
            faults.append(f"moved the argument {name}")
        elif default is not None and current[name][2] != default:
            faults.append(f"changed the default of {name} from {default} to {current[name][2]}")
    known = {name for name, _, _ in old}
    for name, kind, default in new:
        if name not in known and default is None and kind not in VARIADIC:
            faults.append(f"requires the new argument {name}")
    return faults


def broken_flags(old, new):
    """How a command line that suited the flags `old` could fail, or change meaning, under `new`."""
    faults, commands = [], {name.rpartition(" ")[0] for name in old}
    for name, was in old.items():
        if (now := new.get(name)) is None:
            faults.append(f"{name} is gone")
        elif (now["values"], now["default"]) != (was["values"], was["default"]):
            faults.append(f"{name} changed its default or its number of values")
        elif now["choices"] and not (was["choices"] and {*was["choices"]} <= {*now["choices"]}):
            faults.append(f"{name} lost a choice")
    for name, now in new.items():
        was_required = name in old and old[name]["required"]
        if now["required"] and not was_required and name.rpartition(" ")[0] in commands:
            faults.append(f"{name} is required")
    return faults


@pytest.mark.parametrize("record", RECORDS, ids=lambda path: path.stem)
def test_released_names_and_arguments_still_work(record):
    released, current = json.loads(record.read_text("utf-8"))["names"], {}
    for path in released:
        if path not in current:
            current |= describe(path)
    faults = [f"{path} is gone" for path in released if path not in current]
    for path in released.keys() & current.keys():
        faults += [f"{path} {fault}" for fault in broken_calls(released[path], current[path])]
    assert not faults, "\n".join(faults)


@pytest.mark.parametrize("record", RECORDS, ids=lambda path: path.stem)
def test_released_exports_are_still_exported(record):
    for module, names in json.loads(record.read_text("utf-8"))["exports"].items():
        assert set(names) <= set(import_module(module).__all__), module


@pytest.mark.parametrize("record", RECORDS, ids=lambda path: path.stem)
def test_released_flags_still_work(record):
    assert broken_flags(json.loads(record.read_text("utf-8"))["flags"], flags()) == []


@pytest.mark.parametrize(
    ("changed", "breaks"),
    [
        (lambda a, b=1, *, c=2, d=3: 0, False),
        (lambda a=0, b=1, e=4, c=2: 0, False),
        (lambda a, b=1: 0, True),
        (lambda a, e=4, b=1, *, c=2: 0, True),
        (lambda a, *, b=1, c=2: 0, True),
        (lambda a, b=5, *, c=2: 0, True),
        (lambda a, b=1, *, c=2, d: 0, True),
    ],
)
def test_additions_pass_and_other_changes_fail(changed, breaks):
    assert bool(broken_calls(arguments(lambda a, b=1, *, c=2: 0), arguments(changed))) == breaks


def names_in_chapter(text):
    """The dotted names of memkern that the code of a chapter imports or reaches."""
    cells = re.findall(r"^(`{3,})(?:\{code-cell\}|python).*?\n(.*?)^\1$", text, re.M | re.S)
    options = r"\A---\n.*?^---\n|^[:%!][^\n]*\n"  # cell metadata and magics
    code = "\n".join(re.sub(options, "", cell, flags=re.M | re.S) for _, cell in cells)
    nodes, aliases = list(ast.walk(ast.parse(code))), {"memkern": "memkern"}
    for node in nodes:
        if isinstance(node, ast.ImportFrom) and node.module.startswith("memkern"):
            aliases |= {one.asname or one.name: f"{node.module}.{one.name}" for one in node.names}
    found = set(aliases.values())
    for node in nodes:
        if isinstance(node, ast.Attribute) and isinstance(node.value, ast.Name | ast.Attribute):
            first, _, rest = ast.unparse(node).partition(".")
            path = f"{aliases.get(first)}.{rest}"
            if first in aliases and inspect.ismodule(resolve(path.rpartition(".")[0])):
                found.add(path)
    return found


def record():
    """The interface of the checkout in the working directory."""
    modules = [one.name for one in pkgutil.walk_packages(memkern.__path__, "memkern.")]
    modules = [import_module(name) for name in ["memkern", *modules] if "__main__" not in name]
    exports = {one.__name__: list(one.__all__) for one in modules if hasattr(one, "__all__")}
    paths = {f"{module}.{name}" for module, names in exports.items() for name in names}
    paths |= set(re.findall(r"\.\. auto\w+:: ([\w.]+)", Path("book/api.md").read_text("utf-8")))
    for page in [Path("README.md"), *Path("book").glob("*.md")]:
        paths |= names_in_chapter(page.read_text("utf-8"))
    names = {}
    for path in sorted(paths):
        if "._" not in path:
            names |= describe(path)
    return {"exports": exports, "flags": flags(), "names": names}


if __name__ == "__main__":
    parts = []
    for title, part in record().items():  # one line an entry, so that the file can be searched
        lines = [f"  {json.dumps(key)}: {json.dumps(value)}" for key, value in part.items()]
        parts.append(f' "{title}": {{\n' + ",\n".join(lines) + "\n }")
    print("{\n" + ",\n".join(parts) + "\n}")
