/*
 * What a node's config must have in common with the server's: the cooperation policy, the order of
 * the clients, any Ceph image, and the mode of each volume of the authority that it joins. The
 * server's may have further clients and volumes at the end of its lists, so that a cluster can grow
 * one node at a time.
 */
#pragma once

#include "base/codec.h"
#include "conf/coordinator.h"

enum {
    FINGERPRINT_BYTES_MAX = 3840
};

/* Returns their length. */
size_t fingerprint_encode(const struct conf *conf, const struct conf_coordinator *coordinator,
                          uint8_t bytes[FINGERPRINT_BYTES_MAX]);

/* Checks those of the node named `from` against the server's config, and says what differs. */
bool fingerprint_matches(const struct conf *conf, const struct conf_coordinator *coordinator,
                         const char *server, const char *from, const uint8_t *bytes, size_t length,
                         struct failure *failure);
