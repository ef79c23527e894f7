"""Finds the cluster and its credentials as kubectl does."""

import functools
import os
import ssl
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import urllib3
from kubernetes import client, config
from kubernetes.config import exec_provider, kube_config

from podgravity import errors
from podgravity.cluster.objects import fields
from podgravity.kube import credentials
from podgravity.kube.credentials import Credentials, Token

_CONNECTIONS = 40  # one for each watch, and as many again for requests


class Connection(NamedTuple):
    settings: client.Configuration
    tls: ssl.SSLContext
    credentials: Credentials
    pool: urllib3.PoolManager
    in_cluster: bool
    context: str


def _kubeconfig(given: Path | None, context: str | None) -> str:
    """Empty for the pod's service account. As with kubectl, that comes last: a pod may manage another cluster."""
    usual = os.path.expanduser("~/.kube/config")  # noqa: PTH111  # never raises
    alone = "KUBERNETES_SERVICE_HOST" in os.environ and not (context or os.access(usual, os.F_OK))
    return str(given or os.environ.get("KUBECONFIG") or ("" if alone else "~/.kube/config"))


def connect(kubeconfig: Path | None, context: str | None) -> Connection:
    settings, chosen = client.Configuration(), _kubeconfig(kubeconfig, context)
    try:
        if chosen:
            context, tls, signing = _load_kubeconfig(chosen, context, settings)
        else:
            config.load_incluster_config(settings)
            tls, signing = _tls(settings), Credentials(functools.partial(_from_package, settings), [])
        settings.connection_pool_maxsize = _CONNECTIONS
        pool = client.ApiClient(settings).rest_client.pool_manager
        files = dict.fromkeys(("ca_certs", "ca_cert_data", "cert_file", "key_file"))
        pool.connection_pool_kw |= {**files, "ssl_context": tls}
    except Exception as error:  # the loader lets through whatever a broken file raises
        # Other errors may quote the file, and with it a credential.
        cause = str(error) if isinstance(error, config.ConfigException) else "it is not a valid kubeconfig"
        if isinstance(error, ssl.SSLError):
            cause = "its certificates or its key cannot be read"
        if chosen and not any(Path(one).expanduser().exists() for one in chosen.split(os.pathsep)):
            cause = "it does not exist"
        raise errors.InputError(
            f"cannot load {chosen or 'the service account'}: {cause.rstrip('.')}. "
            "Name your cluster with --kubeconfig and --context; plan can also read a dump, with --from."
        ) from None
    return Connection(settings, tls, signing, pool, in_cluster=not chosen, context=context or "this cluster")


def _load_kubeconfig(
    files: str, context: str | None, settings: client.Configuration
) -> tuple[str, ssl.SSLContext, Credentials]:
    """Fills in `settings`. Returns the context's name first."""
    merged = kube_config.KubeConfigMerger(files).config
    loader = kube_config.KubeConfigLoader(merged, context, config_base_path=None)
    chosen = loader.current_context["context"]
    entry = merged["users"].get_with_name(chosen.get("user"), safe=True)
    user, folder = (entry.safe_get("user") or {}, Path(entry.path).absolute().parent) if entry else ({}, Path())
    token_file, plugin = user.pop("tokenFile", None), user.pop("exec", None)  # so that the loader leaves them to us
    loader.load_and_set(settings)
    tls = _tls(settings)
    fetch: Callable[[], Token] = functools.partial(_from_package, settings)
    if token_file:
        fetch = functools.partial(credentials.from_file, folder / token_file)
    elif plugin and not user.get("token"):
        cluster = merged["clusters"].get_with_name(chosen["cluster"])["cluster"]
        provider = exec_provider.ExecProvider(kube_config.ConfigNode("exec", plugin), str(folder), cluster)
        fetch = functools.partial(credentials.from_plugin, provider, tls)
    return loader.current_context["name"], tls, Credentials(fetch, list(credentials.impersonation(user)))


def _from_package(settings: client.Configuration) -> Token:
    """A fixed token, an auth-provider's or the service account's. The package renews those itself."""
    try:
        return Token(fields.at(dict(settings.auth_settings()), "BearerToken", "value") or "", seconds=0)
    except Exception as error:  # its message may quote a credential
        raise errors.InputError(f"cannot renew the credentials ({type(error).__name__})") from None


def _tls(settings: client.Configuration) -> ssl.SSLContext:
    """Verifies the chain and the name as Go does. Python 3.13 would also refuse a CA that has no key identifier."""
    tls = urllib3.util.create_urllib3_context(cert_reqs=ssl.CERT_REQUIRED if settings.verify_ssl else ssl.CERT_NONE)
    tls.verify_flags &= ~ssl.VERIFY_X509_STRICT
    if settings.ssl_ca_cert:
        tls.load_verify_locations(settings.ssl_ca_cert)
    else:
        tls.load_default_certs()
    if settings.cert_file:
        tls.load_cert_chain(settings.cert_file, settings.key_file)
    return tls
