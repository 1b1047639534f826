"""The wording of a mistake in a cell file."""

import difflib
from typing import Any, get_args

from pydantic import BaseModel, ValidationError

from receiver.cell.tables import Table


def explain(error: ValidationError, root: type[BaseModel], prefix: str = "") -> str:
    """One line for the first mistake. An unknown key goes first: it is often why another is missing."""
    mistake = min(error.errors(), key=lambda e: e["type"] != "extra_forbidden")
    key = prefix + ".".join(map(str, mistake["loc"]))
    match mistake["type"]:
        case "extra_forbidden":
            # Of keys with one name, that of the same table comes last, and so is the one suggested.
            names = sorted(_keys(root, prefix), key=lambda name: name.partition(".")[0] == key.partition(".")[0])
            known = {name.rpartition(".")[2]: name for name in names}
            near = difflib.get_close_matches(str(mistake["loc"][-1]).lower(), known, n=1)
            fix = f"did you mean {known[near[0]]}?" if near else "`covrx init` writes a file with every key"
            return f"unknown key {key}: {fix}"
        case "missing":
            return f"{key} is missing: add it"
        case "value_error":
            return str(mistake["ctx"]["error"])
        case "tuple_type":
            return f"{key} must be a list, such as [4, 9]"
        case "model_type":
            return f"{key} must be a table, written [{key}]"
    return f"{key} = {mistake['input']!r:.40}: {mistake['msg'].removeprefix('Input ')}"


def _keys(model: type[BaseModel], prefix: str = "") -> list[str]:
    keys = []
    for name, field in model.model_fields.items():
        keys.append(prefix + name)
        kinds: tuple[Any, ...] = (field.annotation, *get_args(field.annotation))
        for kind in kinds:
            if isinstance(kind, type) and issubclass(kind, Table):
                keys += _keys(kind, f"{name}.")
    return keys
