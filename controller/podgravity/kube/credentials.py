"""The headers that sign a request to the API server, by kubectl's rules.

The `kubernetes` package reads the kubeconfig and runs the plugin. When to do so is decided here, because the package
reads a `tokenFile` only once, ignores `as:`, and goes on without credentials if a plugin fails.
"""

import math
import re
import ssl
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple
from urllib.parse import quote

from kubernetes.config import ConfigException
from kubernetes.config.exec_provider import ExecProvider

from podgravity import errors
from podgravity.cluster.objects import fields
from podgravity.files.documents import Raw

Header = tuple[str, str]

_FILE_SECONDS = 60  # between readings of a token file, as in client-go
_EARLY = 10  # seconds before a plugin's token expires, so that none expires on its way


class Token(NamedTuple):
    authorization: str  # empty if a client certificate signs in
    seconds: float = math.inf  # until it must be fetched again


def bearer(token: object) -> str:
    return f"Bearer {str(token).strip()}"


def from_file(file: Path) -> Token:
    try:
        token = file.read_text(encoding="utf-8-sig", errors="replace").strip()
    except OSError as error:
        raise errors.InputError(f"cannot read the tokenFile {file}: {error.strerror}") from None
    if not token:
        raise errors.InputError(f"the tokenFile {file} is empty")
    return Token(bearer(token), _FILE_SECONDS)


def from_plugin(plugin: ExecProvider, tls: ssl.SSLContext) -> Token:
    """A client certificate goes into `tls`, for the connections made from now on."""
    try:
        status = plugin.run()
        if not (status.get("token") or status.get("clientCertificateData")):
            raise ConfigException("it gave neither a token nor a certificate")
        if status.get("clientCertificateData"):
            with tempfile.TemporaryDirectory() as folder:  # ssl takes them only from a file
                (pair := Path(folder, "pair")).write_text(
                    f"{status['clientCertificateData']}\n{status['clientKeyData']}"
                )
                tls.load_cert_chain(pair)
        expires = status.get("expirationTimestamp")
        left = fields.moment(expires) - time.time() if expires else math.inf
    except Exception as error:  # any other error may quote the plugin's answer
        known = isinstance(error, ConfigException | FileNotFoundError | PermissionError)
        cause = errors.excerpt(error, 300) if known else "its answer is not a valid ExecCredential"
        raise errors.InputError(f"the kubeconfig's exec plugin {plugin.args[0]} failed: {cause}") from None
    return Token(bearer(status["token"]) if status.get("token") else "", max(left - _EARLY, left / 2))


def impersonation(user: Raw) -> Iterator[Header]:
    yield from (
        (header, user[key])
        for key, header in (("as", "Impersonate-User"), ("as-uid", "Impersonate-Uid"))
        if user.get(key)
    )
    yield from (("Impersonate-Group", group) for group in user.get("as-groups") or ())
    for key, values in (user.get("as-user-extra") or {}).items():
        yield from ((f"Impersonate-Extra-{quote(key, safe='')}", value) for value in values)


class Credentials:
    """Keeps the token that `fetch` gives until it runs out, or is refused."""

    def __init__(self, fetch: Callable[[], Token], impersonating: list[Header]) -> None:
        self._fetch, self._impersonating, self._lock = fetch, impersonating, threading.Lock()
        self._authorization, self._until = "", -math.inf

    def headers(self) -> list[Header]:
        with self._lock:
            if time.monotonic() >= self._until:
                self._authorization, seconds = self._fetch()
                self._until = time.monotonic() + seconds
            signed = [("Authorization", self._authorization)] * bool(self._authorization)
        headers = [(name, str(value).strip()) for name, value in (*signed, *self._impersonating)]
        for name, value in headers:
            if re.search(r"[^ -~]", value):  # http.client would refuse it too, but with the value in its message
                self.refused()
                raise errors.InputError(
                    f"the credentials' {name} header holds a line break or a character beyond ASCII"
                )
        return headers

    def refused(self) -> None:
        """After a 401, the next request reads the file or runs the plugin again."""
        self._until = -math.inf
