"""A method as the command line writes it: NAME, then any (KEY=VALUE, …), then any =LABEL."""

import ast
import re
from typing import Any, NamedTuple

from receiver.errors import UserError

_FORM = re.compile(r"(?P<name>(?:.+?\.py:|[^=(]*:)?[^=(:]*)(?:\((?P<parameters>.*?)\))?(?:=(?P<label>.+))?")


class Named(NamedTuple):
    name: str
    parameters: dict[str, Any]
    call: str  # all but the label
    label: str | None

    @classmethod
    def parse(cls, text: str) -> "Named":
        try:
            if not (parts := _FORM.fullmatch(text)):
                raise ValueError
            call = ast.parse(f"f({parts['parameters'] or ''})", mode="eval").body
            if not isinstance(call, ast.Call) or call.args or not all(each.arg for each in call.keywords):
                raise ValueError
            parameters = {str(each.arg): _value(each.value) for each in call.keywords}
        except (ValueError, SyntaxError, TypeError):
            raise UserError(
                f"cannot read the method {text!r}: write it like 'mine.py:amp(rounds=10)=AMP'"
            ) from None
        label = parts["label"]
        return cls(
            parts["name"].strip(), parameters, text.removesuffix(f"={label}").strip(), label and label.strip()
        )


def _value(node: ast.expr) -> Any:
    """A bare word is a string, since a shell takes quotes away."""
    return node.id if isinstance(node, ast.Name) else ast.literal_eval(node)


def split(text: str) -> list[str]:
    """At the commas that are in no brackets."""
    methods, depth = [""], 0
    for character in text:
        depth += (character in "([{") - (character in ")]}")
        if character == "," and depth <= 0:
            methods.append("")
        else:
            methods[-1] += character
    return [each.strip() for each in methods]
