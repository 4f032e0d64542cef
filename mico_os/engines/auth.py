"""Credentials and TLS settings."""

import os
from dataclasses import dataclass, field, fields, replace


@dataclass(frozen=True, kw_only=True)
class Auth:
    """How to sign in to a cluster. A field left out is read from MICO_OS_ and its name in capitals."""

    username: str | None = field(default=None, repr=False)
    password: str | None = field(default=None, repr=False)
    api_key: str | None = field(default=None, repr=False)
    aws_region: str | None = None
    ca_file: str | os.PathLike[str] | None = None
    client_cert: str | os.PathLike[str] | None = None
    client_key: str | os.PathLike[str] | None = None
    insecure: bool | None = None


_WAYS_TO_SIGN_IN = ("username", "api_key", "aws_region")


def with_environment(auth: Auth) -> Auth:
    chosen = any(getattr(auth, way) for way in _WAYS_TO_SIGN_IN)
    for each in fields(auth):
        value = os.environ.get(f"MICO_OS_{each.name.upper()}")
        if value and getattr(auth, each.name) is None and not (chosen and each.name in _WAYS_TO_SIGN_IN):
            setting = value.lower() in ("1", "true", "yes") if each.name == "insecure" else value
            auth = replace(auth, **{each.name: setting})  # type: ignore[arg-type]
    return auth
