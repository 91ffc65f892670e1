#include "base/io/address.h"

#include <arpa/inet.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <strings.h>
#include <sys/un.h>

#define UNIX_PREFIX "unix:"
#define HOST_CHARACTERS "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789.-_"

static bool parse_unix(struct address *address, const char *path, const char *folder,
                       struct failure *failure)
{
    const size_t limit = sizeof(struct sockaddr_un) - offsetof(struct sockaddr_un, sun_path) - 1;
    bool relative = path[0] != '/' && folder[0] != '\0';
    int length = snprintf(address->host, sizeof address->host, "%s%s%s", relative ? folder : "",
                          relative ? "/" : "", path);

    if (path[0] == '\0')
        return FAIL(failure, "\"unix:\" needs a path after it");
    if ((size_t)length > limit)
        return FAIL(failure, "the socket path %s has %d bytes and Linux allows %zu; shorten it",
                    address->host, length, limit);
    snprintf(address->text, sizeof address->text, UNIX_PREFIX "%s", address->host);
    return true;
}

static bool parse_host(struct address *address, const char *text, size_t length)
{
    bool bracketed = length > 2 && text[0] == '[' && text[length - 1] == ']';
    struct in6_addr parsed;

    if (length == 0 || length >= sizeof address->host)
        return false;
    if (bracketed) {
        memcpy(address->host, text + 1, length - 2);
        return inet_pton(AF_INET6, address->host, &parsed) == 1;
    }
    memcpy(address->host, text, length);
    return strspn(address->host, HOST_CHARACTERS) == length;
}

bool address_parse(struct address *address, const char *text, const char *folder,
                   struct failure *failure)
{
    const char *colon = strrchr(text, ':');
    unsigned long port;

    *address = (struct address){0};
    if (strncmp(text, UNIX_PREFIX, strlen(UNIX_PREFIX)) == 0)
        return parse_unix(address, text + strlen(UNIX_PREFIX), folder, failure);
    if (!colon || !parse_host(address, text, (size_t)(colon - text)))
        return FAIL(failure,
                    "\"%s\" is not an address; write \"host:port\", \"[::1]:port\" or "
                    "\"unix:PATH\"",
                    text);
    port = strtoul(colon + 1, NULL, 10);
    if (colon[1 + strspn(colon + 1, "0123456789")] != '\0' || port == 0 || port > UINT16_MAX)
        return FAIL(failure, "\"%s\" needs a port from 1 to 65535", text);
    address->port = (uint16_t)port;
    text_copy(address->text, sizeof address->text, text);
    return true;
}

bool address_is_local(const struct address *address)
{
    struct in_addr four;
    struct in6_addr six;

    if (address->port == 0 || strcasecmp(address->host, "localhost") == 0)
        return true;
    if (inet_pton(AF_INET, address->host, &four) == 1)
        return ntohl(four.s_addr) >> 24 == IN_LOOPBACKNET;
    return inet_pton(AF_INET6, address->host, &six) == 1 && IN6_IS_ADDR_LOOPBACK(&six);
}

/* Normalizes a host that can be written in several ways. */
static const char *canonical_host(const struct address *address, char text[INET6_ADDRSTRLEN])
{
    struct in6_addr six;

    if (strcasecmp(address->host, "localhost") == 0)
        return "127.0.0.1";
    return inet_pton(AF_INET6, address->host, &six) == 1
               ? inet_ntop(AF_INET6, &six, text, INET6_ADDRSTRLEN)
               : address->host;
}

bool address_equals(const struct address *a, const struct address *b)
{
    char texts[2][INET6_ADDRSTRLEN];

    if (a->port != b->port)
        return false;
    return (a->port ? strcasecmp(canonical_host(a, texts[0]), canonical_host(b, texts[1]))
                    : strcmp(a->host, b->host)) == 0;
}
