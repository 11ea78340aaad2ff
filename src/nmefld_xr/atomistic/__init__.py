"""Electronic friction for whole atoms on whole surfaces, with any ASE calculator.

The public names are those in ``__init__.pyi``. They need the extra ``ase``.
"""

from importlib.util import find_spec as _find_spec
from typing import Any as _Any

import lazy_loader as _lazy_loader

_load, __dir__, __all__ = _lazy_loader.attach_stub(__name__, __file__)


def __getattr__(name: str) -> _Any:
    if name in __all__ and _find_spec("ase") is None:
        raise ModuleNotFoundError(
            f"atomistic.{name} needs ASE. Install the extra 'ase': pip install 'nmefld-xr[ase]'",
            name="ase",
        )
    return _load(name)
