"""Loading a user's scheduler from `mine.py:MyPolicy`.

The file and the files beside it that it imports are read as text, and run as a private package
that is named after that text. So no bytecode is reused, an edit to any of them gives a new
package, and a scheduler is pickled with the text, which lets it run where the files are not.
"""

import ast
import builtins
import hashlib
import importlib
import re
import sys
import traceback
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from inspect import isfunction
from pathlib import Path
from types import ModuleType
from typing import Any, TypeGuard

from lyapunov_qkd.engine.fingerprint import is_library
from lyapunov_qkd.errors import InputError
from lyapunov_qkd.scenario.messages import suggest
from lyapunov_qkd.schedulers.base import Scheduler

Sources = dict[str, tuple[str, bytes]]  # each module's path and text, by its dotted name
_packages: dict[str, Sources] = {}


@dataclass(frozen=True)
class Origin:
    """All that is needed to make a scheduler's class again."""

    sources: Sources
    module: str
    attribute: str = ""

    def __call__(self) -> Any:
        """An empty instance, for pickle to fill."""
        return object.__new__(type(found) if isinstance(found := self.find(), Scheduler) else found)

    def run(self) -> ModuleType:
        package = f"_lqkd_{hashlib.sha256(repr(self.sources).encode()).hexdigest()[:16]}"
        if not _packages:
            sys.meta_path.insert(0, _Finder())
        _packages.setdefault(package, self.sources)
        return importlib.import_module(f"{package}.{self.module}")

    def find(self) -> Any:
        found = getattr(module := self.run(), self.attribute)
        kind = type(found) if isinstance(found, Scheduler) else found
        if _is_scheduler(kind) and kind.__module__.startswith(module.__name__.partition(".")[0]):
            kind._origin = self  # type: ignore[union-attr]
        return found


def names_a_file(policy: Any) -> TypeGuard[str]:
    return isinstance(policy, str) and (":" in policy or policy.lower().endswith(".py"))


def load_scheduler(reference: str) -> Any:
    """What `FILE:NAME` names. The name may be left out if the file defines one scheduler."""
    found = _load(reference, _is_scheduler, "subclass of lyapunov_qkd.Scheduler", "MyPolicy")
    return found.with_parameters() if isinstance(found, Scheduler) else found


def load_function(reference: str) -> Callable[..., Any]:
    """The same for a function."""
    found: Callable[..., Any] = _load(reference, isfunction, "function", "L")
    if isinstance(found, type) or not callable(found):
        raise InputError(f"{reference} is no function")
    return found


def _is_scheduler(value: Any) -> bool:
    return isinstance(value, type) and issubclass(value, Scheduler)


def _load(reference: str, wanted: Callable[[Any], bool], what: str, example: str) -> Any:
    file, colon, name = reference.strip().rpartition(":")
    if not colon or "/" in name or "\\" in name or name.lower().endswith(".py"):
        file, name = reference.strip(), ""  # any colon belongs to the path, as in C:\mine.py
    path = Path(file).expanduser().absolute()
    if path.suffix.lower() != ".py":
        raise InputError(f"{reference!r}: name a Python file and a {what}, as in mine.py:{example}")
    if not path.is_file():
        raise InputError(f"{file}: no such file; looked for {path}")
    usable = path.stem.isidentifier() and not is_library(path.stem)
    origin = Origin({}, path.stem if usable else "_main")
    try:
        _gather(origin.module, path, path.parent, origin.sources)
        module = origin.run()
    except (Exception, SystemExit) as error:
        raise InputError(_described(error, origin.sources, path)) from error
    own = [k for k, v in vars(module).items() if wanted(v) and v.__module__ == module.__name__]
    if not (name := name.strip()) and len(own) > 1:
        raise InputError(f"{file} defines {', '.join(own)}; name one, as in {file}:{own[0]}")
    if (name := name or "".join(own)) not in vars(module):
        hint = f"; {suggest(name, own)}" if own else ""
        raise InputError(f"{file} defines no {name or what}{hint}")
    return replace(origin, attribute=name).find()


def _described(error: BaseException, sources: Sources, main: Path) -> str:
    """The user's own line that failed, and why."""
    texts = dict(sources.values())
    places = [(f.filename, f.lineno) for f in traceback.extract_tb(error.__traceback__)]
    problem = re.sub(r"_lqkd_\w+\.", "", f"{type(error).__name__}: {error}")
    if isinstance(error, SyntaxError):
        places.append((str(error.filename), error.lineno))
    if isinstance(error, SystemExit):
        problem = 'loading it exits; put scripts under `if __name__ == "__main__":`'
    if binary := [file for file, text in texts.items() if b"\0" in text]:
        return f"{binary[0]}: not Python text; save it as UTF-8"
    own = [f"{file}, line {line}" for file, line in places if file in texts]
    return f"{own[-1] if own else main}: {problem}"


def _gather(module: str, path: Path, folder: Path, sources: Sources) -> None:
    """Add a module, and whatever it imports from `folder`, even inside functions."""
    sources[module] = str(path), (text := path.read_bytes())
    for parts in _imports(ast.parse(text, str(path)), path.parent.relative_to(folder).parts):
        if not parts or _is_installed(parts[0], folder):
            continue
        for depth in range(1, len(parts) + 1):
            name, stem = ".".join(parts[:depth]), folder.joinpath(*parts[:depth])
            files = [f for f in (stem / "__init__.py", stem.with_suffix(".py")) if f.is_file()]
            if files and name not in sources:
                for above in range(1, depth):  # a folder is a package, even without this file
                    empty = str(folder.joinpath(*parts[:above], "__init__.py")), b""
                    sources.setdefault(".".join(parts[:above]), empty)
                _gather(name, files[0], folder, sources)


def _imports(tree: ast.AST, package: tuple[str, ...]) -> Iterator[tuple[str, ...]]:
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (tuple(alias.name.split(".")) for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            base = package[: len(package) - node.level + 1] if node.level else ()
            base += tuple(node.module.split(".")) if node.module else ()
            yield from ((*base, a.name) if a.name != "*" else base for a in node.names)


def _is_installed(top: str, folder: Path) -> bool:
    """A library, or this project's own packages when the user's file lies beside them."""
    ours = top in ("lyapunov_qkd", "oracle", "grid", "analysis")
    return is_library(top) or (ours and (folder / top / "py.typed").is_file())


class _Finder(MetaPathFinder, Loader):
    """Imports the private packages from their text."""

    def find_spec(self, fullname: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        package, _, name = fullname.partition(".")
        if package not in _packages or (name and name not in _packages[package]):
            return None
        is_package = not name or Path(_packages[package][name][0]).name == "__init__.py"
        return ModuleSpec(fullname, self, is_package=is_package)

    def exec_module(self, module: ModuleType) -> None:
        package, _, name = module.__name__.partition(".")
        if name:
            path, text = _packages[package][name]
            own_builtins = vars(builtins) | {"__import__": partial(_import, package)}
            vars(module).update(__file__=path, __builtins__=own_builtins)
            exec(compile(text, path, "exec", dont_inherit=True), vars(module))


def _import(
    package: str,
    name: str,
    globals: Any = None,
    locals: Any = None,
    fromlist: Sequence[str] = (),
    level: int = 0,
) -> ModuleType:
    """The `import` statement of a user's file, which looks beside the file first."""
    top = name.partition(".")[0]
    if level or top not in _packages[package]:
        return builtins.__import__(name, globals, locals, fromlist, level)
    module = builtins.__import__(f"{package}.{name}", globals, locals, fromlist, 0)
    return module if fromlist else sys.modules[f"{package}.{top}"]
