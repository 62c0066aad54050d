"""TLS to a PostgreSQL server, as libpq's parameters describe it."""

import os
import ssl
from pathlib import Path
from typing import Any, Literal

from worker.config.addresses import check_files
from worker.stores.postgres.parameters import Parameters, in_home
from worker.stores.postgres.url import Server


class _NamedContext(ssl.SSLContext):
    """asyncpg would verify the address that it dials, but with hostaddr the name is another."""

    server_name: str | None

    def wrap_bio(self, *arguments: Any, **keywords: Any) -> ssl.SSLObject:
        return super().wrap_bio(*arguments, **{**keywords, "server_hostname": self.server_name})


def tls_for(
    server: Server, parameters: Parameters
) -> ssl.SSLContext | Literal["disable", "allow", "prefer"]:
    """asyncpg's `ssl` argument. Files are read each time, so that renewed ones are picked up."""
    # Only a file that is used must exist, since the environment may name files for other programs.
    if server.sslmode == "disable":
        return "disable"
    certificate = _certificate(parameters)
    match server.sslmode:
        case "allow" | "prefer" as unverified:
            check_files(parameters, "sslcert")  # The driver loads it, whatever named it.
            return unverified

    context = _NamedContext(ssl.PROTOCOL_TLS_CLIENT)
    context.check_hostname = server.sslmode == "verify-full"
    context.server_name = None if parameters.get("sslsni") == "0" else server.name
    if context.check_hostname and not context.server_name:
        raise ValueError("sslmode=verify-full sends the server's name, which sslsni=0 forbids")
    _load_authorities(context, server.sslmode, parameters)
    if certificate:
        key = _file(parameters, "sslkey", "postgresql.key")
        context.load_cert_chain(certificate, key, lambda: parameters.get("sslpassword", ""))
    if oldest := parameters.get("ssl_min_protocol_version"):
        context.minimum_version = ssl.TLSVersion[oldest.replace(".", "_")]
    if newest := parameters.get("ssl_max_protocol_version"):
        context.maximum_version = ssl.TLSVersion[newest.replace(".", "_")]
    if key_log := parameters.get("sslkeylogfile"):
        context.keylog_filename = key_log
    context.set_alpn_protocols(["postgresql"])
    return context


def _certificate(parameters: Parameters) -> str | None:
    certificate = _file(parameters, "sslcert", "postgresql.crt")
    if certificate is None:
        return None
    # A missing file in PGSSLCERT is the usual way to tell libpq to send no certificate.
    if certificate == os.environ.get("PGSSLCERT") and not Path(certificate).exists():
        return None
    check_files(parameters, "sslcert", "sslkey")
    if parameters.get("sslcertmode") == "disable":
        raise ValueError(f"sslcertmode=disable contradicts the client certificate {certificate}")
    return certificate


def _load_authorities(context: ssl.SSLContext, sslmode: str, parameters: Parameters) -> None:
    authority = _file(parameters, "sslrootcert", "root.crt")
    if authority and authority != "system":
        check_files(parameters, "sslrootcert")
        context.load_verify_locations(authority)
    if sslmode == "verify-full" and parameters.get("sslrootcert", "system") == "system":
        context.load_default_certs()
    elif not authority:
        if sslmode == "verify-ca":
            raise ValueError("sslmode=verify-ca needs an authority in sslrootcert")
        context.verify_mode = ssl.CERT_NONE
        return
    revoked, folder = _file(parameters, "sslcrl", "root.crl"), parameters.get("sslcrldir")
    if revoked or folder:
        check_files(parameters, "sslcrl")
        context.load_verify_locations(revoked, folder)
        context.verify_flags |= ssl.VERIFY_CRL_CHECK_CHAIN


def _file(parameters: Parameters, name: str, default: str) -> str | None:
    path = in_home(".postgresql") / default
    return parameters.get(name) or (str(path) if os.access(path, os.R_OK) else None)
