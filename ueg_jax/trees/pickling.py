"""Pickle cannot name most of JAX's activations, or Flax's initializers. The codec names those for it."""

from typing import Any

from ueg_jax.trees.codec import Decoder, Encoder
from ueg_jax.trees.settings import Setting, unwrapped


class Packer(Encoder):
    """Keeps classes, arrays and whatever a file could not store as the objects that they are."""

    def encode(self, value: Any, place: str) -> Any:
        if type(value) is Setting:
            return {"setting": self.encode(unwrapped(value), place)}
        return super().encode(value, place)

    def refuse(self, value: Any, place: str, reason: str) -> Any:
        return {"object": value}

    def class_name(self, cls: type) -> Any:
        return cls

    def numbers(self, value: Any, place: str) -> Any:
        return {"object": value}

    def users_function(self, value: Any, place: str) -> Any:
        return {"object": value}


class Unpacker(Decoder):
    """The inverse of `Packer`."""

    def decode(self, node: Any) -> Any:
        match node:
            case {"object": value}:
                return value
            case {"setting": value}:
                return Setting.of(self.decode(value))
        return super().decode(node)

    def find(self, name: Any, base: type = object) -> Any:
        return name

    def finish(self, model: Any) -> None:
        """Do nothing: settings are marked already, and the flags of a mask have to stay leaves."""
