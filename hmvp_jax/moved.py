"""Let pickles from earlier releases find their classes, whose modules have since moved."""

from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType

# Each module of release 0.2.0 that has a class which users can hold, and where that class is now.
MOVED = {
    "covariance.placed": "covariance.partial_hierarchy",
    "data": "files",
    "data.simulated": "simulation",
    "door": "api",
    "door.covariances": "api.covariances.factor_covariance",
    "door.labelled": "api.covariances.base",
    "door.labels": "frames.axes",
    "door.linear": "api.problem.linear",
    "door.on_graphs": "api.covariances.on_graphs",
    "door.pattern": "api.covariances.pattern",
    "door.results": "api.results",
    "estimation.basket": "estimation.placement.basket",
    "estimation.fitting": "estimation.placement.by_correlations",
    "estimation.learning": "estimation.training.loop",
    "portfolio.result": "portfolio.solution",
}
_PREFIX = "hmvp_jax."


class MovedModules:
    """A finder and loader for ``sys.meta_path``. Python asks it only for a module that is gone."""

    def find_spec(self, name: str, *_: object, **__: object) -> ModuleSpec | None:
        if name.startswith(_PREFIX) and name.removeprefix(_PREFIX) in MOVED:
            return ModuleSpec(name, self, is_package=True)  # type: ignore[arg-type]
        return None

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        successor = import_module(_PREFIX + MOVED[module.__name__.removeprefix(_PREFIX)])
        vars(module).update({k: v for k, v in vars(successor).items() if isinstance(v, type)})
