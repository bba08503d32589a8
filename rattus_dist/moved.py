"""Where the classes that released pickles name have gone."""

import sys
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

# By the old module, which must no longer exist: each class's module and name today.
MOVED = {
    "rattus_dist.evaluation.targeting": {"Policy": ("rattus_dist.evaluation.policy", "Policy")},
    "rattus_dist.growing.trees": {"Trees": ("rattus_dist.kernels.trees", "Trees")},
    "rattus_dist.inference.model": {"Model": ("rattus_dist.models.forest", "ForestModel")},
}


class _OldModules(MetaPathFinder, Loader):
    def find_spec(self, name: str, *_: Any, **__: Any) -> ModuleSpec | None:
        return ModuleSpec(name, self) if name in MOVED else None

    def exec_module(self, module: ModuleType) -> None:
        for old, (home, name) in MOVED[module.__name__].items():
            setattr(module, old, getattr(import_module(home), name))


def install() -> None:
    sys.meta_path.append(_OldModules())
