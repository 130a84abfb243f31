"""Loading a user's scheduler from `mine.py:MyPolicy`.

The file and the files beside it that it imports are read as text, and run as a private package
that is named after that text. So no bytecode is reused, an edit to any of them gives a new
package, and a scheduler is pickled with the text, which lets it run where the files are not.
"""

import ast
import builtins
import hashlib
import importlib
import sys
import traceback
from collections.abc import Callable, Iterator, Mapping, Sequence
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

_MAIN = "_main"  # the file's module name, if its own name cannot be one


@dataclass(frozen=True)
class ModuleText:
    """One module. A folder without an `__init__.py` is a package with no text."""

    path: str
    text: bytes
    is_package: bool


@dataclass(frozen=True)
class Origin:
    """All that is needed to make a scheduler's class again."""

    package: str
    sources: Mapping[str, ModuleText]
    module: str
    attribute: str

    def __deepcopy__(self, memo: dict[int, Any]) -> "Origin":
        return self

    def __call__(self) -> Any:
        """An empty instance, for pickle to fill."""
        return object.__new__(type(found) if isinstance(found := self.find(), Scheduler) else found)

    def run(self) -> ModuleType:
        _FINDER.packages.setdefault(self.package, self.sources)
        if _FINDER not in sys.meta_path:
            sys.meta_path.insert(0, _FINDER)
        return importlib.import_module(f"{self.package}.{self.module}")

    def find(self) -> Any:
        found = getattr(self.run(), self.attribute)
        kind = type(found) if isinstance(found, Scheduler) else found
        if _is_scheduler_class(kind) and kind.__module__.partition(".")[0] == self.package:
            kind._origin = self  # type: ignore[attr-defined]
        return found


def names_a_file(policy: Any) -> TypeGuard[str]:
    return isinstance(policy, str) and (":" in policy or policy.lower().endswith(".py"))


def load_scheduler(reference: str) -> Scheduler | type[Scheduler]:
    """What `FILE:NAME` names. The name may be left out if the file defines one scheduler."""
    origin, file, name = _read(reference, "a class, as in mine.py:MyPolicy")
    module = _run_reporting(origin)
    own = _defined_in(module, _is_scheduler_class)
    name = name or (own[0] if len(own) == 1 else "")
    if name not in vars(module):
        raise _not_defined(file, name, own, name or "subclass of lyapunov_qkd.Scheduler")
    if isinstance(found := replace(origin, attribute=name).find(), Scheduler):
        return found.with_parameters()
    if not _is_scheduler_class(found):
        raise InputError(
            f"{file}: {name} is no scheduler; write `class {name}(lyapunov_qkd.Scheduler):`"
        )
    return found


def load_function(reference: str) -> Callable[..., Any]:
    """The function that `FILE:NAME` names."""
    origin, file, name = _read(reference, "a function, as in mine.py:L")
    module = _run_reporting(origin)
    if callable(found := vars(module).get(name)) and not isinstance(found, type):
        return found  # type: ignore[no-any-return]
    raise _not_defined(file, name, _defined_in(module, isfunction), f"function {name}".strip())


def _is_scheduler_class(value: Any) -> TypeGuard[type[Scheduler]]:
    return isinstance(value, type) and issubclass(value, Scheduler)


def _defined_in(module: ModuleType, wanted: Callable[[Any], bool]) -> list[str]:
    return [k for k, v in vars(module).items() if wanted(v) and v.__module__ == module.__name__]


def _not_defined(file: str, name: str, own: list[str], what: str) -> InputError:
    if own and not name:
        return InputError(f"{file} defines {', '.join(own)}; name one, as in {file}:{own[0]}")
    return InputError(f"{file} defines no {what}" + (f"; {suggest(name, own)}" if own else ""))


def _read(reference: str, example: str) -> tuple[Origin, str, str]:
    """The file's text with that of its imports, then the file and the name as they were given."""
    file, colon, name = reference.strip().rpartition(":")
    if not colon or "/" in name or "\\" in name or name.lower().endswith(".py"):
        file, name = reference.strip(), ""  # any colon belongs to the path, as in C:\mine.py
    path = Path(file).expanduser().absolute()
    if path.suffix.lower() != ".py":
        raise InputError(f"{reference!r}: name a Python file and {example}")
    if not path.is_file():
        raise InputError(f"{file}: no such file; looked for {path}")
    module = path.stem if path.stem.isidentifier() and not is_library(path.stem) else _MAIN
    sources: dict[str, ModuleText] = {}
    _gather(module, path, path.parent, sources)
    package = f"_lqkd_{hashlib.sha256(repr(sources).encode()).hexdigest()[:16]}"
    return Origin(package, sources, module, ""), file, name.strip()


def _run_reporting(origin: Origin) -> ModuleType:
    try:
        return origin.run()
    except (Exception, SystemExit) as error:
        paths = {source.path for source in origin.sources.values()}
        frames = [f for f in traceback.extract_tb(error.__traceback__) if f.filename in paths]
        where = origin.sources[origin.module].path
        if isinstance(error, SyntaxError) and error.filename in paths:
            where = f"{error.filename}, line {error.lineno}"
        elif frames:
            where = f"{frames[-1].filename}, line {frames[-1].lineno}"
        problem = f"{type(error).__name__}: {error}".replace(f"{origin.package}.", "")
        if isinstance(error, SystemExit):
            problem = 'loading it exits; put scripts under `if __name__ == "__main__":`'
        raise InputError(f"{where}: {problem}") from error


def _gather(module: str, path: Path, folder: Path, sources: dict[str, ModuleText]) -> None:
    """Add a module, and whatever it imports from `folder`, even inside functions."""
    try:
        text = path.read_bytes()
        tree = ast.parse(text, str(path))
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from None
    except (SyntaxError, ValueError) as error:
        if b"\0" in text:
            raise InputError(f"{path}: not Python text; save it as UTF-8") from None
        line, problem = getattr(error, "lineno", 1), getattr(error, "msg", error)
        raise InputError(f"{path}, line {line}: syntax error: {problem}") from None
    sources[module] = ModuleText(str(path), text, path.name == "__init__.py")
    for parts in _imports(tree, path.parent.relative_to(folder).parts):
        if not parts or _is_installed(parts[0], folder):
            continue
        for depth in range(1, len(parts) + 1):
            name, stem = ".".join(parts[:depth]), folder.joinpath(*parts[:depth])
            files = [f for f in (stem / "__init__.py", stem.with_suffix(".py")) if f.is_file()]
            if files and name not in sources:
                for above in range(1, depth):
                    empty = ModuleText(str(folder.joinpath(*parts[:above])), b"", True)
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

    def __init__(self) -> None:
        self.packages: dict[str, Mapping[str, ModuleText]] = {}

    def find_spec(self, fullname: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        package, _, name = fullname.partition(".")
        sources = self.packages.get(package)
        if sources is None or (name and name not in sources):
            return None
        return ModuleSpec(fullname, self, is_package=not name or sources[name].is_package)

    def exec_module(self, module: ModuleType) -> None:
        package, _, name = module.__name__.partition(".")
        if name:
            source = self.packages[package][name]
            own_builtins = vars(builtins) | {"__import__": partial(_import, package)}
            vars(module).update(__file__=source.path, __builtins__=own_builtins)
            exec(compile(source.text, source.path, "exec", dont_inherit=True), vars(module))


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
    if level or top not in _FINDER.packages[package]:
        return builtins.__import__(name, globals, locals, fromlist, level)
    module = builtins.__import__(f"{package}.{name}", globals, locals, fromlist, 0)
    return module if fromlist else sys.modules[f"{package}.{top}"]


_FINDER = _Finder()
