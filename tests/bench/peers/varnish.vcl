# Varnish as a cache in RAM. The benchmark fills in the origin's port.
vcl 4.1;

backend origin {
    .host = "127.0.0.1";
    .port = "@origin_port";
}

# Each return skips the built-in VCL, whose checks these requests do not need.
sub vcl_recv {
    return (hash);
}

sub vcl_hash {
    hash_data(req.url);
    return (lookup);
}

sub vcl_backend_response {
    set beresp.ttl = 1d;
    return (deliver);
}
