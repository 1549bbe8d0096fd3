"""What --check says of each origin."""

import contextlib

import pytest

from harness.providers import Providers

NO_KEY = {"AWS_ACCESS_KEY_ID": None, "AWS_SECRET_ACCESS_KEY": None}


def test_it_names_the_keys_source_and_tries_each_exact_bucket(origin, make_daemon, tmp_path):
    with contextlib.closing(Providers(origin)) as providers:
        daemon = make_daemon({"origin.buckets": "bucket logs-*"},
                             environment=NO_KEY | providers.environment("INSTANCE", tmp_path))
        daemon.secrets = providers.secrets
        result = daemon.run("--check")
    assert result.returncode == 0
    for line in ("credentials come from the instance metadata service",
                 "bucket bucket can be listed", "logs-* is a glob"):
        assert line in result.stdout
    assert [request.access_key_id for request in origin.requests] == ["INSTANCE0"]


@pytest.mark.parametrize("settings, environment, remedy", [
    ({"origin.buckets": "bucket absent"}, {}, "create the bucket"),
    ({}, {"AWS_SECRET_ACCESS_KEY": "mistyped"}, "correct the secret access key"),
    ({}, {"AWS_ACCESS_KEY_ID": "UNKNOWN"}, "correct the access key id"),
    ({}, NO_KEY, "use credentials that are allowed"),
    ({"origin.profile": "absent"}, NO_KEY, 'cannot get credentials from profile "absent"'),
], ids=["bucket", "secret", "key id", "no key", "profile"])
def test_each_fault_comes_with_its_remedy(origin, make_daemon, settings, environment, remedy):
    result = make_daemon(settings, environment=environment).run("--check")
    origin.refusals.clear()
    assert result.returncode == 1
    assert remedy in result.stderr


def test_an_untrusted_certificate_points_to_the_ca_file(make_origin, make_daemon, authority):
    origin = make_origin(tls=authority.server_context())
    result = make_daemon({"origin.retries": 0}, origin).run("--check")
    assert result.returncode == 1
    assert "set origin.ca_file" in result.stderr


def test_passthrough_needs_no_rights_of_its_own(origin, make_daemon):
    result = make_daemon({"origin.credentials": "passthrough"}, environment=NO_KEY).run("--check")
    assert origin.refusals.pop().status == 403
    assert result.returncode == 0
