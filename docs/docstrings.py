"""Fits our docstrings to what mkdocstrings reads, when the reference is built."""

import re
from typing import Any

import griffe


class Adapt(griffe.Extension):
    def on_instance(self, *, obj: griffe.Object, **_: Any) -> None:
        if obj.docstring:
            text = re.sub(r"^Example:$", "Examples:", obj.docstring.value, flags=re.MULTILINE)
            # An entry may describe several arguments, and a plain space would end its name.
            entries = re.compile(r"^    (\w+, )+\w+:", re.MULTILINE)
            obj.docstring.value = entries.sub(lambda entry: entry[0].replace(", ", ",\u00a0"), text)
