"""URLs that psql takes. Those that name other machines are only read, never opened."""

import os
import socket
import ssl

import pytest
import trustme

from tests.support.postgres import PrivatePostgres
from worker import ConfigurationError
from worker.demo.local_servers import HOST, free_port
from worker.service.wiring import opened
from worker.stores import store_for
from worker.stores.contract import StoreUnavailable
from worker.stores.postgres.tls import tls_for
from worker.stores.postgres.url import PostgresUrl

REMOTE = "db.example.com"
VERIFIED = (REMOTE, 5432, "verify-full")


@pytest.fixture(autouse=True)
def home(monkeypatch, tmp_path):
    for name in [name for name in os.environ if name.startswith("PG")]:
        monkeypatch.delenv(name)
    monkeypatch.setenv("HOME", str(tmp_path))
    (tmp_path / ".pg_service.conf").write_text(f"[bank]\nhost={REMOTE}\npassword=100%\n")


@pytest.fixture(scope="module")
def authority():
    return trustme.CA()


@pytest.fixture(scope="module")
def server(authority, needs):
    needs("initdb")
    with PrivatePostgres(authority.issue_cert(REMOTE)) as private:
        yield private


def servers_of(url):
    return [(each.host, each.port, each.sslmode) for each in PostgresUrl.parse(url).servers]


async def ask(url, question="SELECT 1"):
    async with opened(store_for(url), create=True) as store, store._pool.connection() as connection:
        return await connection.fetchval(question)


@pytest.mark.parametrize(
    ("rest", "environment", "servers"),
    [
        (f"/bank?host={REMOTE}", {}, [VERIFIED]),
        (f"localhost/bank?host={REMOTE}", {}, [VERIFIED]),
        ("/bank", {"PGHOST": REMOTE}, [VERIFIED]),
        ("/bank?service=bank", {"PGHOST": "localhost"}, [VERIFIED]),
        ("", {"PGSERVICE": "bank"}, [VERIFIED]),
        ("localhost/bank?hostaddr=192.0.2.1", {}, [("192.0.2.1", 5432, "verify-full")]),
        ("localhost/bank", {"PGHOSTADDR": "192.0.2.1"}, [("192.0.2.1", 5432, "verify-full")]),
        (f"u:p,@/@localhost,{REMOTE}/bank", {}, [("localhost", 5432, "prefer"), VERIFIED]),
        (f"u:p@[::1]:1,{REMOTE}:5432/bank", {}, [("::1", 1, "prefer"), VERIFIED]),
        (f"/bank?host=/run/db,{REMOTE}&port=1,5432", {}, [("/run/db", 1, "disable"), VERIFIED]),
        ("a,b/bank?port=7&user=me@c", {}, [("a", 7, "verify-full"), ("b", 7, "verify-full")]),
        ("/bank?host=a:7", {}, [("a", 7, "verify-full")]),
        ("localhost/bank", {"PGHOST": REMOTE, "PGPORT": "7"}, [("localhost", 7, "prefer")]),
        ("localhost/bank?ssl=true", {}, [("localhost", 5432, "require")]),
        ("localhost/bank", {"PGREQUIRESSL": "1"}, [("localhost", 5432, "require")]),
        (f"{REMOTE}/bank?requiressl=1", {}, [VERIFIED]),
        (f"{REMOTE}/bank", {"PGSSLMODE": "disable"}, [(REMOTE, 5432, "disable")]),
    ],
)
def test_each_remote_server_is_verified_however_it_is_named(
    rest, environment, servers, monkeypatch
):
    for name, value in environment.items():
        monkeypatch.setenv(name, value)
    assert servers_of(f"postgresql://{rest}") == servers


@pytest.mark.parametrize(
    ("options", "advice"),
    [
        ("channel_binding=require", "channel_binding demands"),
        ("gssencmode=require", "gssencmode demands"),
        ("require_auth=scram-sha-256", "require_auth demands"),
        ("sslcertmode=require", "sslcertmode demands"),
        ("host=/run/db&requirepeer=postgres", "requirepeer demands"),
        ("channel_binding=required", "takes one of"),
        ("sslrootcert=system&sslmode=require", "needs sslmode=verify-full"),
        ("target_session_attrs=master", "read-write"),
        ("connect_timeout=soon", "whole number"),
        ("host=a,b&port=1,2,3", "differ in length"),
        ("port=70000", "1 to 65535"),
        ("service=missing", "defined neither"),
        ("timeout=nan", "number of seconds"),
    ],
)
def test_what_cannot_be_honoured_is_refused(options, advice):
    with pytest.raises(ConfigurationError, match=advice):
        store_for(f"postgresql:///bank?{options}")


def test_a_security_demand_in_the_environment_counts_too(monkeypatch):
    monkeypatch.setenv("PGCHANNELBINDING", "require")
    with pytest.raises(ConfigurationError, match="channel_binding demands"):
        store_for("postgresql://localhost/bank")


def test_the_name_of_a_store_shows_its_servers_and_no_secret():
    store = store_for("postgresql://me:hidden@/bank?host=a,b&sslpassword=hidden")
    assert str(store) == "postgresql://a:5432,b:5432/bank?schema=cqrs"


def test_tls_options_also_hold_with_the_system_s_authorities(authority, tmp_path):
    authority.cert_pem.write_to_path(tmp_path / "list")
    url = PostgresUrl.parse(
        f"postgresql://{REMOTE}/bank?ssl_min_protocol_version=TLSv1.3&sslcrl={tmp_path}/list"
    )
    context = tls_for(url.servers[0], url.parameters)
    assert (context.check_hostname, context.minimum_version) == (True, ssl.TLSVersion.TLSv1_3)
    assert context.verify_flags & ssl.VERIFY_CRL_CHECK_CHAIN


def test_a_tls_version_may_be_spelt_as_asyncpg_spells_it():
    versions = "ssl_min_protocol_version=TLSv1_3&ssl_max_protocol_version=TLSv1_3"
    url = PostgresUrl.parse(f"postgresql://{REMOTE}/bank?{versions}")
    context = tls_for(url.servers[0], url.parameters)
    assert context.minimum_version == context.maximum_version == ssl.TLSVersion.TLSv1_3


@pytest.mark.parametrize(
    ("variable", "sslmode"),
    [
        *((name, "disable") for name in ("PGSSLROOTCERT", "PGSSLCERT", "PGSSLKEY", "PGSSLCRL")),
        *((name, "prefer") for name in ("PGSSLROOTCERT", "PGSSLKEY", "PGSSLCRL")),
        *((name, "require") for name in ("PGSSLCERT", "PGSSLKEY")),
    ],
)
async def test_a_file_that_is_not_used_may_be_missing(
    server, variable, sslmode, monkeypatch, tmp_path
):
    monkeypatch.setenv(variable, f"{tmp_path}/missing")
    assert await ask(f"{server.url}?sslmode={sslmode}") == 1


@pytest.mark.parametrize("name", ["sslrootcert", "sslcert", "sslcrl"])
def test_a_file_that_is_used_must_exist(name, tmp_path):
    url = PostgresUrl.parse(f"postgresql://{REMOTE}/bank?{name}={tmp_path}/missing")
    with pytest.raises(ValueError, match="names no file"):
        tls_for(url.servers[0], url.parameters)


async def test_hostaddr_is_dialled_and_host_is_verified(server, authority, tmp_path):
    authority.cert_pem.write_to_path(tmp_path / "ca")
    url = f"postgresql://postgres@/postgres?hostaddr={HOST}&port={server.port}"
    encrypted = "SELECT ssl FROM pg_stat_ssl WHERE pid = pg_backend_pid()"
    assert await ask(f"{url}&host={REMOTE}&sslrootcert={tmp_path}/ca", encrypted)
    assert await ask(f"{url}&host={REMOTE}&sslmode=require", encrypted)
    with pytest.raises(ConfigurationError, match="certificate verify failed"):
        await ask(f"{url}&host={REMOTE}")
    with pytest.raises(ConfigurationError, match="mismatch"):
        await ask(f"{url}&host=other.example.com&sslrootcert={tmp_path}/ca")


async def test_dead_and_silent_servers_are_passed_over(server):
    with socket.create_server((HOST, 0)) as silent:
        ports = free_port(), silent.getsockname()[1], server.port
        hosts = ",".join(f"{HOST}:{port}" for port in ports)
        url = f"postgresql://postgres@{hosts}/postgres?connect_timeout=1"
        assert await ask(f"{url}&target_session_attrs=read-write") == 1


async def test_a_server_in_another_role_is_not_used(server):
    assert await ask(f"{server.url}?target_session_attrs=prefer-standby") == 1
    with pytest.raises(StoreUnavailable, match="standby"):
        await ask(f"{server.url}?target_session_attrs=standby")


async def test_the_other_parameters_reach_the_socket_or_the_session(server):
    url = (
        f"{server.url}?keepalives=1&keepalives_interval=7&keepalives_count=3&keepalives_idle=30"
        "&channel_binding=prefer&gssencmode=disable&sslcompression=0&client_encoding=LATIN1"
        "&load_balance_hosts=random&fallback_application_name=bank&options=-c%20work_mem%3D7MB"
    )
    async with opened(store_for(url), create=True) as store, store._pool.connection() as connection:
        link = connection._transport.get_extra_info("socket")
        assert link.getsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE)
        assert link.getsockopt(socket.IPPROTO_TCP, socket.TCP_KEEPINTVL) == 7
        names = ("application_name", "work_mem", "client_encoding")
        shown = [await connection.fetchval(f"SHOW {name}") for name in names]
    assert shown == ["bank", "7MB", "UTF8"]
