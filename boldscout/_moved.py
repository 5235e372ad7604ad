"""Modules that the manual of an earlier release showed, and where their names are now."""

import sys
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

MOVED = {
    "workflows.steps": ("workflows.engine.graph", "workflows.engine.step_folder"),
    "workflows.preprocess": ("workflows.stages.preprocess.graph",),
    "workflows.effects": (
        "workflows.stages.effects.graph",
        "workflows.stages.effects.checks",
        "workflows.stages.effects.steps",
    ),
    "workflows.idle_flags": ("workflows.stages.idle_flags",),
    "reports.style": ("plotting.style",),
}


class _Finder:
    """Answers the import of an old module with one that holds the names of its successors."""

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        package, _, module = name.partition(".")
        loader: Any = self
        return ModuleSpec(name, loader) if package == "boldscout" and module in MOVED else None

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        for successor in MOVED[module.__name__.partition(".")[2]]:
            names = vars(import_module(f"boldscout.{successor}"))
            vars(module).update({name: value for name, value in names.items() if name[0] != "_"})


def keep_old_imports_working() -> None:
    sys.meta_path.append(_Finder())
