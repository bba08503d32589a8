"""What MLflow imports to load a model. A copy lies in each model, so it imports no part of ours.

The model's own source serves only if no release that can open it is installed. It then runs under
a name of its own, so that it hides no other release from this process or its workers.
"""

import hashlib
import importlib
import re
import sys
from collections.abc import Sequence
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from pathlib import Path
from types import CodeType
from typing import Any

_PACKAGE = "rattus_dist"


class _Renaming(SourceFileLoader):
    def get_code(self, fullname: str) -> CodeType:
        source = self.get_data(self.path).decode()
        renamed = re.sub(rf"\b{_PACKAGE}\b", fullname.partition(".")[0], source)
        return compile(renamed, self.path, "exec", dont_inherit=True)


class _Finder:
    def __init__(self, alias: str, source: Path) -> None:
        self._alias, self._source = alias, source

    def find_spec(self, name: str, path: Sequence[str] | None, _: Any = None) -> ModuleSpec | None:
        if name == self._alias:
            spec = ModuleSpec(name, None, origin=str(self._source / "__init__.py"))
            spec.submodule_search_locations, spec.has_location = [str(self._source)], True
        elif name.startswith(f"{self._alias}.") and (on_path := PathFinder.find_spec(name, path)):
            spec = on_path
        else:
            return None
        spec.loader = _Renaming(name, str(spec.origin))
        return spec


def _release_in(text: str) -> tuple[int, ...]:
    return tuple(map(int, re.findall(r"(\d+)\.(\d+)\.(\d+)", text)[0]))


def _installed_for(source: Path) -> Any:
    """The package, if it is there and is no older than the source."""
    try:
        package = importlib.import_module(_PACKAGE)
    except ImportError:
        return None
    needed = _release_in((source / "version.py").read_text("utf-8").partition("__version__")[2])
    return package if _release_in(package.__version__) >= needed else None


def _imported(source: Path) -> str:
    content = b"".join(file.read_bytes() for file in sorted(source.rglob("*.py")))
    alias = f"{_PACKAGE}_{hashlib.sha256(content).hexdigest()[:10]}"
    if alias not in sys.modules:
        sys.meta_path.insert(0, _Finder(alias, source))
    return alias


def _load_pyfunc(path: str, model_config: dict[str, Any] | None = None) -> Any:
    source = Path(path).resolve().parents[1] / "code" / __name__ / _PACKAGE

    def load_with(package: str) -> Any:
        return vars(importlib.import_module(f"{package}.mlflow"))["_load_pyfunc"](
            path, model_config
        )

    if not source.exists():
        return load_with(_PACKAGE)
    if (installed := _installed_for(source)) is not None:
        try:
            return load_with(_PACKAGE)
        except installed.ModelFileError:  # Perhaps of a later build's format.
            pass
    return load_with(_imported(source))
