"""Server URLs as people type them, with passwords that hold any character."""

import ipaddress
import re
from dataclasses import dataclass, field
from pathlib import Path
from urllib.parse import parse_qsl, quote, unquote, urlencode, urlsplit

from worker.domain.errors import ConfigurationError
from worker.ops import secrets

_AT_BEFORE_HOST = re.compile(r"(?s)(.*)@((?:[\w.%-]*|\[[0-9a-fA-F:.]+\])(?::[^/?@]*)?(?:[/?].*)?)")
_QUERY_FIRST = re.compile(r"[\w.%-]*(?::\d+)?(?:/[^?@]*)?\?\w+=")


@dataclass(frozen=True)
class Address:
    scheme: str
    host: str
    port: int | None = None
    user: str = ""
    password: str = field(default="", repr=False)
    path: str = ""
    options: dict[str, str] = field(default_factory=dict, repr=False)

    @classmethod
    def parse(cls, url: str, example: str, password: str | None = None) -> "Address":
        scheme, separator, rest = url.strip().partition("://")
        # The last "@" ends the password, whatever "/", "#" or "?" it holds.
        split = None if _QUERY_FIRST.match(rest) else _AT_BEFORE_HOST.fullmatch(rest)
        credentials, place = split.groups() if split else ("", rest)
        user, _, written = credentials.partition(":")
        try:
            parts = urlsplit(f"//{place}")
            port = parts.port
            if not separator or "@" in parts.netloc:
                raise ValueError
        except ValueError:
            # The text is not quoted: a password could be anywhere in it.
            raise ConfigurationError(f"that URL cannot be read; write it like {example}") from None
        options = dict(parse_qsl(parts.query))
        password = password or options.pop("password", "") or unquote(written)
        secrets.remember(password)
        host = unquote(parts.hostname or "")
        return cls(scheme.lower(), host, port, unquote(user), password, parts.path, options)

    @property
    def is_local(self) -> bool:
        try:
            return ipaddress.ip_address(self.host).is_loopback
        except ValueError:
            return self.host in ("", "localhost") or self.host.startswith("/")

    @property
    def location(self) -> str:
        host = f"[{self.host}]" if ":" in self.host else quote(self.host, safe="")
        return f"{host}:{self.port}" if self.port else host

    def url(self) -> str:
        """With the password: for a driver, never for people."""
        login = quote(self.user, safe="")
        if self.password:
            login += f":{quote(self.password, safe='')}"
        query = f"?{urlencode(self.options)}" if self.options else ""
        return f"{self.scheme}://{login}{'@' if login else ''}{self.location}{self.path}{query}"

    def __str__(self) -> str:
        return f"{self.scheme}://{self.location}{self.path}"


def check_files(options: dict[str, str], *names: str) -> None:
    for name in names:
        if name in options and not Path(options[name]).is_file():
            raise ValueError(f"{name}={options[name]} names no file")
