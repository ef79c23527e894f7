"""The credentials that a policy names."""

import base64
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

from podgravity import errors
from podgravity.kube import api as kube
from podgravity.policy import spec
from podgravity.traffic.prometheus import Credentials

_FILES = {"ca.crt": "ca", "tls.crt": "certificate", "tls.key": "key"}


@contextmanager
def credentials(settings: spec.Prometheus, given: Credentials, data: Mapping[str, bytes]) -> Iterator[Credentials]:
    """The policy's cloud, its tenant and its Secret's `data`, under whatever was `given` on the command line."""
    given = replace(given, cloud=settings.auth)
    if settings.tenant:
        given = replace(given, headers={settings.tenant_header: settings.tenant, **given.headers})
    if not data:
        yield given
        return
    token, user, password = (
        data.get(key, b"").decode(errors="replace").strip() for key in ("token", "username", "password")
    )
    with tempfile.TemporaryDirectory() as folder:  # requests takes certificates only as files
        files = {}
        for key, name in _FILES.items():
            if key in data and not getattr(given, name):
                files[name] = Path(folder, key)
                files[name].write_bytes(data[key])
        if (token or user) and not (given.token or given.basic):
            given = replace(given, token=(lambda: token) if token else None, basic=(user, password) if user else None)
        yield replace(given, **files)  # type: ignore[arg-type]


def read(api: kube.Api, namespace: str, settings: spec.Prometheus) -> dict[str, bytes]:
    """Empty if the policy names no Secret, or no URL to send it to."""
    if not ((name := settings.secret_name) and settings.url):
        return {}
    try:
        secret = api.get("Secret", name, namespace)
    except kube.ApiError as error:
        cure = "; list it in the chart's prometheus.secretNames" if error.status == 403 else ""
        raise errors.TrafficError(f"cannot read the Secret {namespace}/{name}: {error}{cure}", "SecretError") from None
    data = {key: base64.b64decode(value) for key, value in ((secret or {}).get("data") or {}).items()}
    if not data.keys() & {"token", "username", *_FILES}:
        cause = "has none of token, username, ca.crt and tls.crt" if secret else "does not exist"
        raise errors.TrafficError(f"the Secret {namespace}/{name} {cause}", "SecretError")
    return data
