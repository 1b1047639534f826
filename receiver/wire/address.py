"""Addresses: the settings after their `?`, and whether they leave this host."""

import ipaddress
import math
from collections.abc import Collection, Mapping
from urllib.parse import parse_qsl

from receiver.errors import UserError


def is_loopback(host: str) -> bool:
    return host.lower() == "localhost" or (is_numeric(host) and ipaddress.ip_address(host).is_loopback)


def is_numeric(host: str) -> bool:
    try:
        ipaddress.ip_address(host)
    except ValueError:
        return False
    return True


def split(address: str, known: Mapping[str, Collection[str] | None]) -> tuple[str, dict[str, str]]:
    """What stands before the `?`, and the settings. Of a key's `known` values, the first is its default."""
    base, _, query = address.partition("?")
    settings = {key: next(iter(values)) for key, values in known.items() if values}
    for key, value in parse_qsl(query.replace("+", "%2B"), keep_blank_values=True):
        if key not in known:
            raise UserError(f"the address has no setting {key!r}: choose from {', '.join(known)}")
        if (values := known[key]) and value not in values:
            raise UserError(f"the setting {key}={value} must be one of {', '.join(values)}")
        settings[key] = value
    return base, settings


def number(settings: Mapping[str, str], key: str) -> float | None:
    try:
        value = float(settings[key]) if key in settings else None
    except ValueError:
        value = math.nan
    if value is not None and not math.isfinite(value):
        raise UserError(f"the setting {key}={settings[key]} must be a plain number, such as 868.1e6")
    return value
