"""Typed, frozen settings that refuse what they do not understand."""

import inspect
from collections.abc import Mapping
from typing import Annotated, Any, ClassVar, Self, TypeVar

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    ValidationError,
    ValidationInfo,
    field_validator,
)
from pydantic_core import ErrorDetails

from eegemo.core.errors import UserError, choices_hint


class Settings(BaseModel):
    """A group of config keys. Validators raise `ValueError` with the cause and the remedy."""

    model_config = ConfigDict(
        frozen=True,
        extra="forbid",
        allow_inf_nan=False,
        # Hydra reads the list [00,01,10] as ['00', '01', 10].
        coerce_numbers_to_str=True,
        defer_build=True,  # a command builds validators only for the classes that it uses
    )

    # The advice to show for each key that users expect here but that belongs elsewhere.
    hints: ClassVar[Mapping[str, str]] = {}
    # A key that is added in a later release is missing from older saved models and runs. This maps
    # such a key to the value that reproduces the older behaviour, which may not be its default.
    when_not_stored: ClassVar[Mapping[str, Any]] = {}
    # These keys are younger than some plugins, which may have a method or property of that name.
    keys_left_to_plugins: ClassVar[tuple[str, ...]] = ()

    def __init_subclass__(cls, **options: Any) -> None:
        """Leave such a method or property as it is. pydantic would make it the key's default."""
        super().__init_subclass__(**options)
        for key in cls.keys_left_to_plugins:
            annotations = inspect.get_annotations(cls)
            if key in vars(cls) and key not in annotations:
                cls.__annotations__ = annotations | {key: ClassVar}  # which is no field

    @classmethod
    def _redeclares(cls, key: str, owner: type["Settings"]) -> bool:
        """Whether a subclass of `owner`, such as a plugin, declares one of its keys again."""
        subclasses = [base for base in cls.__mro__ if base not in owner.__mro__]
        return any(key in inspect.get_annotations(subclass) for subclass in subclasses)

    @field_validator("*", mode="before")
    @classmethod
    def _refuse_misplaced_boolean(cls, value: object, info: ValidationInfo) -> object:
        """Refuse true or false for a key that is not boolean, where it would pass for 1 or 0.

        pydantic calls this on every field, before the field's own validation.
        """
        annotation = cls.model_fields[info.field_name or ""].annotation
        if isinstance(value, bool) and "bool" not in str(annotation):
            raise ValueError("this key is no switch, so it takes neither true nor false")
        return value

    @classmethod
    def parse(cls, values: object, key: str) -> Self:
        """Validate what the user gave under the config key `key`."""
        if not isinstance(values, Mapping):
            keys = ", ".join(f"{key}.{field}" for field in cls.model_fields)
            raise UserError(f"{key}={values} is not valid. Set one of its keys: {keys}.")
        for name, field in cls.model_fields.items():
            if field.exclude and name in values:  # such a field is set by eegemo alone
                raise UserError(f"{name} is not a key. Leave it out.")
        try:
            return cls.model_validate(dict(values))
        except ValidationError as error:
            raise UserError(cls._explain(error.errors(), values, key)) from None

    @classmethod
    def validate_given(cls, values: Mapping[str, Any], key: str) -> None:
        """Validate the keys that are given, and let a required one be absent."""
        try:
            cls.model_validate(dict(values))
        except ValidationError as error:
            faults = [fault for fault in error.errors() if fault["type"] != "missing"]
            if faults:
                raise UserError(cls._explain(faults, values, key)) from None

    @classmethod
    def complete_stored(cls, values: Mapping[str, Any]) -> dict[str, Any]:
        """Return settings from a saved file, with missing keys filled from `when_not_stored`."""
        return {**cls.when_not_stored, **values}

    @classmethod
    def _explain(cls, errors: list[ErrorDetails], values: Mapping[str, Any], key: str) -> str:
        """Format pydantic's errors for the user, with a line for each key that is at fault."""
        faults_by_field: dict[str, list[ErrorDetails]] = {}
        for fault in errors:
            field = str(fault["loc"][0]) if fault["loc"] else ""  # "" stands for the whole group
            faults_by_field.setdefault(field, []).append(fault)

        prefix = f"{key}." if key else ""
        lines = []
        for field, faults in faults_by_field.items():
            cause = _cause_of(faults)
            if not field:
                lines.append(f"{key}: {cause}." if key else f"{cause}.")
            elif field not in cls.model_fields:
                keys = [
                    prefix + name for name, info in cls.model_fields.items() if not info.exclude
                ]
                hint = cls.hints.get(field) or choices_hint(prefix + field, keys)
                lines.append(f"{prefix}{field} is not a key here. {hint}")
            elif field not in values:
                lines.append(f"{prefix}{field} is required.")
            else:
                lines.append(f"{prefix}{field}={values[field]} is not valid: {cause}.")
        return "\n".join(lines)

    def to_dict(self) -> dict[str, Any]:
        """Return the settings as plain JSON values."""
        return self.model_dump(mode="json")

    def replace(self, **changes: Any) -> Self:
        """Return a copy with some fields changed. The new values are not validated."""
        return self.model_copy(update=changes)


def _cause_of(faults: list[ErrorDetails]) -> str:
    """Join the messages about one key. A key that takes several types has one for each type."""
    messages = [fault["msg"].removeprefix("Value error, ") for fault in faults]
    cause = "; or ".join(dict.fromkeys(messages))
    return cause.replace("Input should", "it should").rstrip(".")


def as_list(value: object) -> object:
    """Let a single value stand for a list of one."""
    if value is None or isinstance(value, list | tuple):
        return value
    return [value]


T = TypeVar("T")
# The type of a key that takes a single value, or a list of at least one.
OneOrMore = Annotated[tuple[T, ...], BeforeValidator(as_list), Field(min_length=1)]
