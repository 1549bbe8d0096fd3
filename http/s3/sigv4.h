/* AWS Signature Version 4. Pure, but for a small cache of signing keys in each process. */
#pragma once

#include <time.h>

#include "http/headers.h"

#define SIGV4_EMPTY_PAYLOAD "e3b0c44298fc1c149afbf4c8996fb92427ae41e4649b934ca495991b7852b855"
#define SIGV4_UNSIGNED_PAYLOAD "UNSIGNED-PAYLOAD"

struct sigv4_request {
    struct text method;
    struct text path;  /* canonical already: the output of uri_encode_path() */
    struct text query; /* as on the wire, without the '?', in any order */
    /* All of these are signed. They include Host and x-amz-date, in any order and case. */
    const struct header *headers;
    size_t header_count;
    struct text payload_hash;
    struct text region, service;
    time_t time;
};

/* Appends the value of the Authorization header. */
void sigv4_authorization(struct buffer *out, const struct sigv4_request *request,
                         struct text access_key_id, struct text secret_access_key);
