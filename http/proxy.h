/* The forward proxy that the environment names: HTTPS_PROXY, HTTP_PROXY and NO_PROXY. */
#pragma once

#include "io/base.h"

/* The first two strings belong to the environment. A zeroed struct is no proxy. */
struct proxy {
    const char *variable;   /* the one that gave `url` */
    const char *url;        /* may hold a password, so it must never be logged */
    const char *exceptions; /* NO_PROXY, for libcurl to match, until the next call; or NULL */
};

/* The proxy for the scheme of `url`. As in other programs, a lower-case variable wins. */
struct proxy proxy_for(const char *url);
