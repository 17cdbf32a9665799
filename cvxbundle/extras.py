"""Import optional dependencies when they are first needed."""

from importlib import import_module
from typing import Any


def require(module: str, extra: str, feature: str) -> Any:
    try:
        return import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        raise ImportError(
            f"{feature} needs {package}. Install the extra cvxbundle[{extra}] "
            f'(in a checkout: pip install ".[{extra}]"), or run: pip install {package}'
        ) from error
