"""Hits from RAM."""

import ssl
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial

from clients import Wrk, connect, hit_figures, load, missing_keys, objects
from host import KIB, MIB, require
from results import P99, PER_CPU, RATE, Figures, Result
from run import Row, Run, no_setup
from servers import KEYS, Objcached, Server
from stage import Contenders, Stage, stage

CONNECTIONS = 64
TLS_CONNECTIONS = 16  # wrk makes its handshakes inside the timed round
PLAIN_HITS = "objcached, 4 KiB GET"


def small_objects(run: Run) -> list[str]:
    return objects(4 * KIB, range(run.scaled(10_000, 200)))


@contextmanager
def small_stage(run: Run) -> Iterator[Stage]:
    with stage(run, varnish=True) as caches:
        caches.fill(small_objects(run))
        yield caches


def small(run: Run, caches: Stage) -> Result:
    wrk = Wrk(run, small_objects(run), CONNECTIONS)
    contenders = {server.name: caches.hits(server, wrk) for server in caches.servers}
    if nginx := caches.nginx:
        contenders["nginx, sendfile off"] = caches.hits(nginx, wrk, nginx.copying_port)
    result = Result(run.alternate(contenders), "The better of nginx's two set-ups counts.")
    result.compare("hits per CPU second, to nginx", PER_CPU, result.best("nginx", PER_CPU),
                   "at least", 2.3)
    result.compare("hits per CPU second, to Varnish", PER_CPU, "Varnish", "at least", 4)
    result.compare("p99, to nginx", P99, result.best("nginx", P99), "below", 1)
    result.compare("p99, to Varnish", P99, "Varnish", "below", 1)
    return result


def lookup_result(run: Run, contenders: Contenders, note: str = "") -> Result:
    result = Result(run.alternate(contenders), note)
    result.compare("hits per CPU second, to nginx", PER_CPU, result.best("nginx", PER_CPU),
                   "at least", 2)
    result.compare("hits per CPU second, to 4 KiB hits", PER_CPU, PLAIN_HITS, "at least", 1)
    return result


def head(run: Run, caches: Stage) -> Result:
    def one_round(server: Server, use_head: bool) -> Figures:
        with caches.origin.unused():
            return hit_figures(server, lambda: load(
                run, server.port, small_objects(run), CONNECTIONS, seconds=run.seconds,
                head=use_head))

    contenders: Contenders = {server.name: partial(one_round, server, True)
                              for server in (caches.objcached, caches.nginx) if server}
    contenders[PLAIN_HITS] = partial(one_round, caches.objcached, False)
    return lookup_result(run, contenders, "Driven by load.c, since wrk cannot send HEAD.")


def negative(run: Run, caches: Stage) -> Result:
    keys = missing_keys(len(small_objects(run)))
    caches.fill(keys)
    wrk = Wrk(run, keys, CONNECTIONS, missing=True)
    contenders = {"objcached": caches.hits(caches.objcached, wrk)}
    if nginx := caches.nginx:
        contenders["nginx"] = caches.hits(nginx, wrk)
        contenders["nginx, sendfile off"] = caches.hits(nginx, wrk, nginx.copying_port)
    contenders[PLAIN_HITS] = caches.hits(caches.objcached,
                                         Wrk(run, small_objects(run), CONNECTIONS))
    return lookup_result(run, contenders, "The better of nginx's two set-ups counts.")


def cipher_of(run: Run, server: Server) -> str:
    with connect(run, server.tls_port, tls=True) as connection:
        assert isinstance(connection, ssl.SSLSocket)
        name, version, _ = connection.cipher() or ("", "", 0)
        return f"{version}, {name}"


def tls(run: Run, caches: Stage) -> Result:
    servers = [server for server in (caches.objcached, caches.nginx) if server]
    ciphers = {cipher_of(run, server) for server in servers}
    require(len(ciphers) == 1, f"the servers chose different ciphers: {ciphers}")
    wrk = Wrk(run, small_objects(run), TLS_CONNECTIONS)
    contenders = {server.name: caches.hits(server, wrk, tls=True) for server in servers}
    result = Result(run.alternate(contenders),
                    f"{ciphers.pop()}, one P-256 key, {TLS_CONNECTIONS} connections.")
    result.compare("hits per CPU second, to nginx", PER_CPU, "nginx", "at least", 1.3)
    return result


def signed(run: Run, caches: Stage) -> Result:
    targets, daemon = small_objects(run), caches.objcached
    result = Result(run.alternate({
        "objcached": caches.hits(daemon, Wrk(run, targets, CONNECTIONS, KEYS)),
        "objcached, anonymous": caches.hits(daemon, Wrk(run, targets, CONNECTIONS))}))
    result.compare("rate, to anonymous", RATE, "objcached, anonymous", "at least", 0.6)
    result.compare("hits per CPU second, to anonymous", PER_CPU, "objcached, anonymous",
                   "at least", 0.6)
    return result


def larger(size: int, connections: int, target: float, run: Run, _: None) -> Result:
    targets = objects(size, range(run.scaled(512 * MIB, 32 * MIB) // size))
    with stage(run, varnish=True) as caches:
        caches.fill(targets, 2)
        wrk = Wrk(run, targets, connections)
        contenders = {server.name: caches.hits(server, wrk) for server in caches.servers}
        result = Result(run.alternate(contenders),
                        f"{len(targets):,} objects, {connections} connections.")
    result.compare("hits per CPU second, to nginx", PER_CPU, "nginx", "at least", target)
    if size >= MIB:
        result.compare("rate, to nginx", RATE, "nginx", "at least", 1)
    return result


def workers(run: Run, _: None) -> Result:
    cpus = [run.server_cpu, (run.spare_cpus or [run.client_cpu])[0]]
    targets = small_objects(run)
    with stage(run, nginx=False) as caches, Objcached(run, caches.origin.port, cpus=cpus) as two:
        load(run, two.port, targets, 8)
        caches.fill(targets)
        wrk = Wrk(run, targets, CONNECTIONS)
        samples = run.alternate({"one worker": caches.hits(caches.objcached, wrk),
                                 "two workers": caches.hits(two, wrk)})
    result = Result(samples, "Shared cache lines are not counted." + (
        "" if run.spare_cpus else " With two CPUs, the two workers share theirs with wrk."))
    result.compare("CPU per hit, to one worker", PER_CPU, "two workers", "at most", 1.15,
                   subject="one worker")
    return result


ROWS = [
    Row("small", "4 KiB hits, 10,000 objects", small_stage, small),
    Row("head", "HEAD hits", small_stage, head),
    Row("tls", "4 KiB hits over TLS", small_stage, tls),
    Row("signed", "Signed 4 KiB hits", small_stage, signed),
    Row("negative", "Negative hits", small_stage, negative),
    Row("medium", "64 KiB hits", no_setup, partial(larger, 64 * KIB, CONNECTIONS, 1.2)),
    Row("large", "1 MiB hits", no_setup, partial(larger, MIB, 16, 1.15)),
    Row("huge", "16 MiB hits", no_setup, partial(larger, 16 * MIB, 8, 1.15)),
    Row("workers", "Two workers", no_setup, workers),
]
