#include "http/proxy.h"

#include <stdlib.h>

#include "io/buffer.h"

/* The first of the two names that is set and not empty, or NULL. */
static const char *first_set(const char *lower, const char *upper)
{
    if (text_of(getenv(lower)).length)
        return lower;
    return text_of(getenv(upper)).length ? upper : NULL;
}

/* Takes the port off HOST:PORT or [ADDRESS]:PORT. Absent for a bare IPv6 address too. */
static struct text take_port(struct text *host)
{
    struct text port = *host;
    if (text_starts_with(port, TEXT("["))) {
        *host = text_after(text_split(&port, ']'), 1);
        return port.length ? text_after(port, 1) : TEXT_NONE;
    }
    struct text name = text_split(&port, ':');
    if (!port.length || memchr(port.data, ':', port.length))
        return TEXT_NONE;
    *host = name;
    return port;
}

static struct text port_of(struct text url)
{
    bool is_https = text_equal_nocase(text_split(&url, ':'), TEXT("https"));
    url = text_after(url, strlen("//"));
    struct text authority = text_split(&url, '/'), port = take_port(&authority);
    if (port.data)
        return port;
    return is_https ? TEXT("443") : TEXT("80");
}

/* Other programs also take "HOST:PORT", "*.DOMAIN" and a "*" within a list. libcurl does not. */
static const char *exceptions_for(const char *url, const char *given)
{
    static struct buffer list;
    list.length = 0;
    for (struct text rest = text_of(given); rest.length;) {
        struct text host = text_trim(text_split(&rest, ',')), port = take_port(&host);
        if (port.data && !text_equal(port, port_of(text_of(url))))
            continue;
        if (text_equal(host, TEXT("*")))
            return "*";
        if (text_starts_with(host, TEXT("*.")))
            host = text_after(host, 1);
        buffer_printf(&list, "%s%.*s", list.length ? "," : "", TEXT_FORMAT(host));
    }
    return buffer_string(&list);
}

struct proxy proxy_for(const char *url)
{
    const char *variable = text_starts_with_nocase(text_of(url), TEXT("https:"))
                               ? first_set("https_proxy", "HTTPS_PROXY")
                               : first_set("http_proxy", "HTTP_PROXY");
    if (!variable)
        return (struct proxy){0};
    const char *exceptions = first_set("no_proxy", "NO_PROXY");
    return (struct proxy){variable, getenv(variable),
                          exceptions ? exceptions_for(url, getenv(exceptions)) : NULL};
}
