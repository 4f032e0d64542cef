"""The security plugin's configuration, and its users. Every key and password is made anew."""

import json
import os
import secrets
import subprocess
from dataclasses import dataclass
from typing import Any

from tests.support.jars import java_command

ENGINE = "opensearch-security"
_SIGN_IN = {
    "http_enabled": True,
    "order": 0,
    "http_authenticator": {"type": "basic", "challenge": True},
    "authentication_backend": {"type": "internal"},
}


def configure(folder):
    """Fills a node's `config` folder. Returns the node's settings, and the admin's `user:password`."""
    password = secrets.token_hex(16)
    _write_certificates(folder)
    _write_first_state(folder / "opensearch-security", _hashed(password))
    settings = {
        "ssl.transport.pemcert_filepath": "node.pem",
        "ssl.transport.pemkey_filepath": "node.key",
        "ssl.transport.pemtrustedcas_filepath": "authority.pem",
        "allow_default_init_securityindex": "true",
        "restapi.roles_enabled": "all_access",
        "password.hashing.bcrypt.rounds": 4,
        # Without a salt of 16 characters, masked fields use a default and warn of it.
        "compliance.salt": secrets.token_hex(8),
    }
    return {f"plugins.security.{key}": value for key, value in settings.items()}, f"admin:{password}"


def _write_certificates(folder):
    # The benchmarks start nodes too, and need neither.
    import trustme
    from cryptography.hazmat.primitives import serialization

    authority = trustme.CA()
    node = authority.issue_cert("127.0.0.1", "localhost")
    authority.cert_pem.write_to_path(folder / "authority.pem")
    node.cert_chain_pems[0].write_to_path(folder / "node.pem")
    # The plugin reads PKCS #8 alone.
    key = serialization.load_pem_private_key(node.private_key_pem.bytes(), None)
    pem = key.private_bytes(serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
    (folder / "node.key").write_bytes(pem)


def _hashed(password):
    hasher = java_command(ENGINE, "64m", "org.opensearch.security.tools.Hasher")
    command, environment = [*hasher, "-env", "PASSWORD", "-r", "4"], {**os.environ, "PASSWORD": password}
    return subprocess.run(command, env=environment, capture_output=True, text=True, check=True).stdout.split()[-1]


def _write_first_state(folder, admin_hash):
    files = {
        "config": {"config": {"dynamic": {"authc": {"basic": _SIGN_IN}}}},
        "internal_users": {"admin": {"hash": admin_hash}},
        "roles_mapping": {"all_access": {"users": ["admin"]}},
        **{name: {} for name in ("roles", "action_groups", "tenants", "nodes_dn", "whitelist", "allowlist")},
    }
    folder.mkdir()
    for name, content in files.items():
        meta = {"type": name.replace("_", ""), "config_version": 2}
        (folder / f"{name}.yml").write_text(json.dumps({"_meta": meta, **content}))


@dataclass(frozen=True)
class Secured:
    """`place` is the admin's."""

    place: Any

    @property
    def url(self):
        return self.place.url

    def user(self, cluster_permissions, index_permissions):
        """The URL of a new user with a role of their own. The permissions are as the plugin's API takes them."""
        name, password = f"user{secrets.token_hex(4)}", secrets.token_hex(16)
        role = {"cluster_permissions": list(cluster_permissions), "index_permissions": list(index_permissions)}
        self.place.call("PUT", f"/_plugins/_security/api/roles/{name}", role)
        user = {"password": password, "opendistro_security_roles": [name]}
        self.place.call("PUT", f"/_plugins/_security/api/internalusers/{name}", user)
        return f"http://{name}:{password}@{self.url.rpartition('@')[2]}"
