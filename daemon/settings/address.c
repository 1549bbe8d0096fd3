#include "daemon/settings/address.h"

#include <arpa/inet.h>
#include <ctype.h>
#include <stdio.h>

#include "daemon/settings/syntax.h"

#define AS_IPV4(address) ((struct sockaddr_in *)&(address)->socket)
#define AS_IPV6(address) ((struct sockaddr_in6 *)&(address)->socket)

/* Returns the host, and leaves the port in `rest`: absent if there is none. */
static struct text split_host(struct text *rest)
{
    struct text all = *rest;
    const char *colon = all.length ? memrchr(all.data, ':', all.length) : NULL;
    if (!colon || text_ends_with(all, TEXT("]"))) {
        *rest = TEXT_NONE;
        return all;
    }
    size_t length = (size_t)(colon - all.data);
    *rest = text_after(all, length + 1);
    return text_first(all, length);
}

static bool parse_ip(int family, struct text text, void *ip)
{
    char string[INET6_ADDRSTRLEN];
    if (text.length >= sizeof(string))
        return false;
    snprintf(string, sizeof(string), "%.*s", TEXT_FORMAT(text));
    return inet_pton(family, string, ip) == 1;
}

static bool parse_bracketed(struct text host, struct in6_addr *ip)
{
    return text_starts_with(host, TEXT("[")) && text_ends_with(host, TEXT("]")) &&
           parse_ip(AF_INET6, text_first(text_after(host, 1), host.length - 2), ip);
}

bool address_parse_port(struct text text, uint16_t *port)
{
    uint64_t number;
    if (text.length == 0 || !text_to_number(text, &number) || number > UINT16_MAX)
        return false;
    *port = (uint16_t)number;
    return true;
}

bool address_parse(struct text text, struct settings_address *address)
{
    struct text host = split_host(&text);
    uint16_t port;
    if (!address_parse_port(text, &port))
        return false;
    if (host.length == 0 || text_equal(host, TEXT("*")))
        host = TEXT("0.0.0.0");
    else if (text_equal_nocase(host, TEXT("localhost")))
        host = TEXT("127.0.0.1");

    memset(address, 0, sizeof(*address));
    bool ipv6 = parse_bracketed(host, &AS_IPV6(address)->sin6_addr);
    if (!ipv6 && !parse_ip(AF_INET, host, &AS_IPV4(address)->sin_addr))
        return false;
    address->socket.ss_family = ipv6 ? AF_INET6 : AF_INET;
    address->length = ipv6 ? sizeof(struct sockaddr_in6) : sizeof(struct sockaddr_in);
    address_set_port(address, port);
    return true;
}

uint16_t address_port(const struct settings_address *address)
{
    bool ipv6 = address->socket.ss_family == AF_INET6;
    return ntohs(ipv6 ? AS_IPV6(address)->sin6_port : AS_IPV4(address)->sin_port);
}

void address_set_port(struct settings_address *address, uint16_t port)
{
    char host[INET6_ADDRSTRLEN];
    if (address->socket.ss_family == AF_INET6) {
        AS_IPV6(address)->sin6_port = htons(port);
        inet_ntop(AF_INET6, &AS_IPV6(address)->sin6_addr, host, sizeof(host));
        snprintf(address->name, sizeof(address->name), "[%s]:%u", host, port);
    } else {
        AS_IPV4(address)->sin_port = htons(port);
        inet_ntop(AF_INET, &AS_IPV4(address)->sin_addr, host, sizeof(host));
        snprintf(address->name, sizeof(address->name), "%s:%u", host, port);
    }
}

bool address_is_loopback(const struct settings_address *address)
{
    if (address->socket.ss_family == AF_INET)
        return ntohl(AS_IPV4(address)->sin_addr.s_addr) >> 24 == IN_LOOPBACKNET;
    const struct in6_addr *ip = &AS_IPV6(address)->sin6_addr;
    return IN6_IS_ADDR_LOOPBACK(ip) ||
           (IN6_IS_ADDR_V4MAPPED(ip) && ip->s6_addr[12] == IN_LOOPBACKNET);
}

static bool is_any(const struct settings_address *address)
{
    if (address->socket.ss_family == AF_INET)
        return AS_IPV4(address)->sin_addr.s_addr == htonl(INADDR_ANY);
    return IN6_IS_ADDR_UNSPECIFIED(&AS_IPV6(address)->sin6_addr);
}

bool address_overlaps(const struct settings_address *a, const struct settings_address *b)
{
    return address_port(a) != 0 && address_port(a) == address_port(b) &&
           a->socket.ss_family == b->socket.ss_family &&
           (is_any(a) || is_any(b) || strcmp(a->name, b->name) == 0);
}

static bool take_prefix(struct text *text, struct text prefix)
{
    if (!text_starts_with_nocase(*text, prefix))
        return false;
    *text = text_after(*text, prefix.length);
    return true;
}

const char *address_parse_endpoint(struct text text, bool plain_by_default, struct buffer *out)
{
    bool plain = take_prefix(&text, TEXT("http://")) ||
                 (!take_prefix(&text, TEXT("https://")) && plain_by_default);
    if (memmem(text.data, text.length, "://", 3))
        return "has a scheme other than http:// and https://";
    if (memchr(text.data, '@', text.length))
        return "holds a user name; give keys as access_key_id and secret_access_key";
    struct text port_text = text_split(&text, '/'), host = split_host(&port_text);
    if (text.length)
        return "has a path; give the host alone, and name buckets in \"bucket\" or \"buckets\"";
    struct in6_addr ip;
    if (syntax_host(host) && !parse_bracketed(host, &ip))
        return "is not a URL such as https://s3.example.com:9000";
    uint16_t usual_port = plain ? 80 : 443, port = usual_port;
    if (port_text.data && (!address_parse_port(port_text, &port) || port == 0))
        return "has a port that is not from 1 to 65535";

    buffer_append_text(out, plain ? TEXT("http://") : TEXT("https://"));
    for (size_t i = 0; i < host.length; i++)
        buffer_append_char(out, (char)tolower((unsigned char)host.data[i]));
    if (port != usual_port)
        buffer_printf(out, ":%u", port);
    return NULL;
}
