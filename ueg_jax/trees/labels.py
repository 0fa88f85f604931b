"""Text that travels with a pytree and takes no part in its structure, such as the name of a model."""

from typing import Any

import equinox as eqx


class Label(eqx.Module):
    """A name or a record, as a model stores it. All labels are equal, so JAX finds no difference between structures."""

    text: str = eqx.field(static=True)

    @staticmethod
    def of(text: Any) -> "Label":
        if type(text) is Label:
            return text
        label = object.__new__(Label)  # Equinox's constructor is slow
        vars(label)["text"] = text
        return label

    def __eq__(self, other: object) -> bool:
        return type(other) is Label

    def __hash__(self) -> int:
        return 0

    def __repr__(self) -> str:
        return "label"


class LabelField:
    """A field that is read and set as text, and stored as a `Label`."""

    def __init__(self, key: str, default: str) -> None:
        self.key, self.default = key, default

    def __get__(self, model: Any, cls: type) -> str:
        label = None if model is None else vars(model).get(self.key)
        return self.default if label is None else Label.of(label).text

    def __set__(self, model: Any, text: str) -> None:
        vars(model)[self.key] = Label.of(text)
