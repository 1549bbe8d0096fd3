"""Reaching the origin and STS through HTTPS_PROXY and HTTP_PROXY."""

import contextlib

import pytest

from harness import noise
from harness.providers import Providers
from harness.proxy import Proxy

NOTE = noise(1000)
NO_KEY = {"AWS_ACCESS_KEY_ID": None, "AWS_SECRET_ACCESS_KEY": None}


@pytest.fixture
def proxy():
    with contextlib.closing(Proxy()) as proxy:
        yield proxy


@pytest.fixture
def behind(make_daemon, make_origin, origin, authority):
    """Starts a daemon with these variables, and returns it with its origin."""
    def start(scheme, **variables):
        used = make_origin(tls=authority.server_context()) if scheme == "https" else origin
        used.put("a/../note", NOTE)
        daemon = make_daemon({"origin.ca_file": authority.file, "origin.retries": 0}, used,
                             environment=variables)
        daemon.secrets.add(Proxy.password)
        return daemon.start(), used

    return start


@pytest.mark.parametrize("scheme, variable, method", [
    ("https", "HTTPS_PROXY", "CONNECT"), ("https", "https_proxy", "CONNECT"),
    ("http", "HTTP_PROXY", "GET"), ("http", "http_proxy", "GET"),
])
def test_the_origin_is_reached_through_the_proxy(behind, proxy, scheme, variable, method):
    daemon, origin = behind(scheme, **{variable: proxy.url})
    assert daemon.get("a/../note").body == NOTE
    assert [seen for seen, _ in proxy.requests] == [method]
    assert Proxy.password not in daemon.run("--print-config").stdout


@pytest.mark.parametrize("variable, exceptions", [
    ("HTTPS_PROXY", None), ("ALL_PROXY", None), ("HTTP_PROXY", "*"),
    ("HTTP_PROXY", "other.test, 127.0.0.1"),
])
def test_the_proxy_is_passed_by(behind, proxy, variable, exceptions):
    daemon, _ = behind("http", **{variable: proxy.url, "NO_PROXY": exceptions})
    assert daemon.get("a/../note").body == NOTE
    assert not proxy.requests


@pytest.mark.parametrize("exceptions, proxied", [
    ("bucket.localhost:{port}", 0), ("*.localhost", 0), ("::1, [::1]:1, *", 0),
    ("bucket.localhost:1, *.other.test, ::1", 1),
])
def test_no_proxy_may_have_ports_and_wildcards(origin, start, proxy, exceptions, proxied):
    origin.put("note", NOTE)
    daemon = start({"origin.endpoint": f"http://bucket.localhost:{origin.port}"}, environment={
        "HTTP_PROXY": proxy.url, "NO_PROXY": exceptions.format(port=origin.port)})
    assert daemon.get("note").body == NOTE
    assert len(proxy.requests) == proxied


@pytest.mark.parametrize("scheme", ["http", "https"])
@pytest.mark.parametrize("url, cause", [
    ("http://nobody:{password}@{address}", "the proxy answered 407"),
    ("gopher://user:{password}@{address}", ""),
    ("http://user:{password}@{address}:1", ""),
], ids=["wrong login", "wrong scheme", "malformed"])
def test_a_proxy_that_fails_is_named_without_its_password(behind, proxy, scheme, url, cause):
    variable = scheme.upper() + "_PROXY"
    daemon, origin = behind(
        scheme, **{variable: url.format(password=proxy.password, address=proxy.address)})
    response = daemon.get("note")
    assert response.error == (502, "BadGateway")
    assert f"{cause} ({variable} is set)" in response.body.decode()
    assert proxy.password not in response.body.decode() + daemon.log
    assert not origin.requests


@pytest.mark.parametrize("service, proxied", [("STS", 1), ("CONTAINER", 0), ("INSTANCE", 0)])
def test_only_sts_is_asked_through_the_proxy(origin, behind, proxy, tmp_path, service, proxied):
    with contextlib.closing(Providers(origin)) as providers:
        daemon, _ = behind("http", HTTP_PROXY=proxy.url, **NO_KEY,
                           **providers.environment(service, tmp_path))
        assert daemon.get("a/../note").body == NOTE
    assert origin.requests[0].access_key_id == service + "0"
    assert sum(providers.endpoint in target for _, target in proxy.requests) == proxied
