/* Parses and compares socket addresses: "host:port", "[::1]:port" and "unix:PATH". */
#pragma once

#include "base/error_text.h"

enum {
    ADDRESS_BYTES = 280
};

struct address {
    char text[ADDRESS_BYTES]; /* for messages; empty if there is no address */
    char host[256];           /* or the path of a Unix socket */
    uint16_t port;            /* 0 for a Unix socket */
};

/* A relative socket path is resolved against `folder`, unless that is empty. */
bool address_parse(struct address *address, const char *text, const char *folder,
                   struct failure *failure);

/* Whether the address is loopback or a Unix socket. It does no name lookup, so "localhost" is the
 * only host name that counts. */
bool address_is_local(const struct address *address);

bool address_equals(const struct address *a, const struct address *b);
