"""An argument that JAX would turn into other numbers. It is refused where it is used."""

import traceback
from typing import NoReturn


class NeedsNumPy(ValueError, AttributeError):
    """The refusal of a use that would be sound on the NumPy array itself."""

    def asked_by_user(self) -> bool:
        """Whether the user's own code asked for the array, and not JAX or NumPyro on its behalf."""
        modules = [
            frame.f_globals.get("__name__", "")
            for frame, _ in traceback.walk_tb(self.__traceback__)
        ]
        packages = [name.split(".")[0] for name in modules]
        return [own for own in packages if own not in ("jnis", "numpy")][-1] not in (
            "jax",
            "numpyro",
        )


class Unusable:
    """It stands in for `value`, so that data which are never read do no harm."""

    __array_ufunc__ = None  # NumPy then leaves arithmetic to the methods below

    def __init__(self, value: object, message: str) -> None:
        self.value, self.message = value, message

    def __hash__(self) -> int:
        return hash(self.message)

    def __eq__(self, other: object) -> bool:
        return self.message == other.message if isinstance(other, Unusable) else self._refuse()

    def _refuse(self, *_: object, **__: object) -> NoReturn:
        raise ValueError(self.message)

    def __array__(self, *_: object, **__: object) -> NoReturn:
        raise NeedsNumPy(self.message)

    def __getattr__(self, name: str) -> NoReturn:
        raise NeedsNumPy(vars(self).get("message", name))


_ARITHMETIC = ["add", "sub", "mul", "truediv", "floordiv", "mod", "pow", "matmul", "and", "or"]
_OTHERS = [
    "jax_array",
    "call",
    "getitem",
    "iter",
    "len",
    "neg",
    "abs",
    "bool",
    "float",
    "int",
    "index",
    "lt",
    "le",
    "gt",
    "ge",
]
for _name in [*_ARITHMETIC, *(f"r{name}" for name in _ARITHMETIC), *_OTHERS]:
    setattr(Unusable, f"__{_name}__", Unusable._refuse)
