"""A table of a study file: its keys in any spelling, and one plain message for a mistake."""

import re
import unicodedata
from collections.abc import Iterable
from typing import Annotated, Any, ClassVar, Self

import pydantic
from pydantic import BaseModel, BeforeValidator, ConfigDict, model_validator

from nmefld_xr.errors import InputError, suggestion

_SYMBOLS = {"ω": "omega"}


def _plain(word: object) -> str:
    word = re.sub(r"[\s_-]", "", unicodedata.normalize("NFKC", str(word)).casefold())
    return _SYMBOLS.get(word, word)


def spelled(word: Any, known: Iterable[str]) -> Any:
    """The `known` word that `word` spells in any letter case, or else `word` itself."""
    return next((each for each in known if _plain(each) == _plain(word)), word)


def _whole(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError("it must be a whole number")
    return value


Count = Annotated[int, BeforeValidator(_whole)]


class Table(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True)

    #: What messages call the table.
    title: ClassVar[str]

    @classmethod
    def read(cls, table: Any, *where: str) -> Self:
        """Check `table`, which messages place at `where`."""
        try:
            return cls.model_validate(table)
        except pydantic.ValidationError as failure:
            error = failure.errors()[0]
            cause = error.get("ctx", {}).get("error")
            if isinstance(cause, InputError):
                raise cause from None
            name = ".".join([*where, *map(str, error["loc"][:2])])
            if error["type"] == "missing":
                raise InputError(f"{name} is missing.") from None
            reason = str(cause or error["msg"].replace("Input", "it"))
            ending = "" if reason.endswith((".", "?")) else "."
            raise InputError(f"{name} is {error['input']!r}, but {reason}{ending}") from None

    @model_validator(mode="before")
    @classmethod
    def _respell(cls, table: Any) -> Any:
        if not isinstance(table, dict):
            raise InputError(f"{cls.title} must be a table, not {table!r}.")
        values: dict[str, Any] = {}
        for key, value in table.items():
            name = spelled(key, cls.model_fields)
            if name not in cls.model_fields:
                raise InputError(f"Unknown key {key!r} in {cls.title}. {cls._advice(key)}")
            if name in values:
                raise InputError(f"{cls.title} gives {name} twice.")
            values[name] = cls._expanded(name, value)
        return values

    @classmethod
    def _advice(cls, key: str) -> str:
        return suggestion(key, cls.model_fields)

    @classmethod
    def _expanded(cls, name: str, value: Any) -> Any:
        return value

    def given(self) -> dict[str, Any]:
        """The keys that the file sets, as the keywords of a stage."""
        return {name: getattr(self, name) for name in self.model_fields_set}
