"""libpq's connection parameters: where they come from, and which values can be honoured."""

import configparser
import os
from pathlib import Path

from worker.domain.errors import ConfigurationError

Parameters = dict[str, str]

_VARIABLES = {
    "channel_binding": "PGCHANNELBINDING",
    "connect_timeout": "PGCONNECT_TIMEOUT",
    "dbname": "PGDATABASE",
    "fallback_application_name": "PGAPPNAME",
    "gssencmode": "PGGSSENCMODE",
    "host": "PGHOST",
    "hostaddr": "PGHOSTADDR",
    "load_balance_hosts": "PGLOADBALANCEHOSTS",
    "min_protocol_version": "PGMINPROTOCOLVERSION",
    "port": "PGPORT",
    "require_auth": "PGREQUIREAUTH",
    "requirepeer": "PGREQUIREPEER",
    "requiressl": "PGREQUIRESSL",
    "ssl_max_protocol_version": "PGSSLMAXPROTOCOLVERSION",
    "ssl_min_protocol_version": "PGSSLMINPROTOCOLVERSION",
    "sslcert": "PGSSLCERT",
    "sslcertmode": "PGSSLCERTMODE",
    "sslcrl": "PGSSLCRL",
    "sslcrldir": "PGSSLCRLDIR",
    "sslkey": "PGSSLKEY",
    "sslmode": "PGSSLMODE",
    "sslnegotiation": "PGSSLNEGOTIATION",
    "sslrootcert": "PGSSLROOTCERT",
    "sslsni": "PGSSLSNI",
    "target_session_attrs": "PGTARGETSESSIONATTRS",
}
_TLS_VERSIONS = ("TLSv1", "TLSv1.1", "TLSv1.2", "TLSv1.3")
_CHOICES = {
    "channel_binding": ("disable", "prefer"),
    "gssdelegation": ("0",),
    "gssencmode": ("disable", "prefer"),
    "load_balance_hosts": ("disable", "random"),
    "min_protocol_version": ("3.0",),
    "replication": ("0", "false", "no", "off"),
    "requiressl": ("0", "1"),
    "ssl": ("true",),
    "ssl_max_protocol_version": _TLS_VERSIONS,
    "ssl_min_protocol_version": _TLS_VERSIONS,
    "sslcertmode": ("allow", "disable"),
    "sslmode": ("disable", "allow", "prefer", "require", "verify-ca", "verify-full"),
    "sslnegotiation": ("postgres", "direct"),
    "sslsni": ("0", "1"),
    "target_session_attrs": (
        *("any", "read-write", "read-only"),
        *("primary", "standby", "prefer-standby"),
    ),
}
_UNDERSCORE_STANDS_FOR = {
    "ssl_max_protocol_version": ".",
    "ssl_min_protocol_version": ".",
    "sslmode": "-",
}
_WHOLE_NUMBERS = (
    *("connect_timeout", "tcp_user_timeout"),
    *("keepalives", "keepalives_count", "keepalives_idle", "keepalives_interval"),
)
# asyncpg cannot do what these demand. None stands for any value.
_UNMET_DEMANDS = {
    "channel_binding": "require",
    "gssencmode": "require",
    "oauth_client_id": None,
    "oauth_client_secret": None,
    "oauth_issuer": None,
    "oauth_scope": None,
    "require_auth": None,
    "scram_client_key": None,
    "scram_server_key": None,
    "sslcertmode": "require",
}
# These ask for nothing that a user of the store could notice: text always travels as UTF-8.
_WITHOUT_EFFECT = ("client_encoding", "max_protocol_version", "sslcompression")
_FOR_THE_CLIENT = {
    *(*_VARIABLES, *_CHOICES, *_WHOLE_NUMBERS, *_WITHOUT_EFFECT),
    *("gsslib", "krbsrvname", "passfile", "password", "service", "servicefile"),
    *("sslkeylogfile", "sslpassword", "user"),
}


def completed(given: Parameters) -> Parameters:
    """As in psql, the URL comes first, then its service file, and then the environment."""
    inherited = {name: os.environ.get(variable, "") for name, variable in _VARIABLES.items()}
    sources = (inherited, _service(given), given)
    parameters = {name: value for source in sources for name, value in source.items() if value}
    # Unlike psql, asyncpg takes an underscore in these values, so URLs may rely on that.
    for name, separator in _UNDERSCORE_STANDS_FOR.items():
        if name in parameters:
            parameters[name] = parameters[name].replace("_", separator)
    for name, value in parameters.items():
        _check(name, value)
    return parameters


def server_settings(parameters: Parameters) -> Parameters:
    """Whatever libpq does not know is a setting of the session, such as search_path."""
    settings = {name: value for name, value in parameters.items() if name not in _FOR_THE_CLIENT}
    if "fallback_application_name" in parameters:
        settings.setdefault("application_name", parameters["fallback_application_name"])
    return settings


def in_home(name: str) -> Path:
    """Path.home() would raise for a container's user that has no home."""
    return Path(os.path.expanduser("~"), name)  # noqa: PTH111


def unmet(name: str) -> ConfigurationError:
    return ConfigurationError(
        f"the store's {name} demands a check that the PostgreSQL driver cannot make; remove it "
        "from the URL, the service file or the environment, and rely on sslmode=verify-full to "
        "prove who the server is"
    )


def _check(name: str, value: str) -> None:
    if name in _UNMET_DEMANDS and _UNMET_DEMANDS[name] in (None, value):
        raise unmet(name)
    if name in _CHOICES and value not in _CHOICES[name]:
        raise ConfigurationError(f"the store's {name} takes one of: {', '.join(_CHOICES[name])}")
    if name in _WHOLE_NUMBERS:
        digits = value.strip().removeprefix("-")
        if not (digits.isdecimal() and len(digits) < 10):
            raise ConfigurationError(f"the store's {name} takes a whole number of up to 9 digits")


def _service(given: Parameters) -> Parameters:
    name = given.get("service") or os.environ.get("PGSERVICE")
    if not name:
        return {}
    own = given.get("servicefile") or os.environ.get("PGSERVICEFILE")
    own = own or str(in_home(".pg_service.conf"))
    shared = Path(os.environ.get("PGSYSCONFDIR", "/etc/postgresql-common"), "pg_service.conf")
    for path in (own, shared):
        services = configparser.ConfigParser(interpolation=None, strict=False, delimiters="=")
        try:
            services.read(path, "utf-8")
        except (configparser.Error, UnicodeError):
            # The parser's message would quote a line, which may hold a password.
            raise ConfigurationError(f"{path} must hold [service] and name=value lines") from None
        if services.has_section(name):
            return dict(services[name])
    raise ConfigurationError(
        f"the store's service '{name}' is defined neither in {own} nor {shared}"
    )
