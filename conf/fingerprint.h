/*
 * Encodes and checks the config fingerprint: the settings on which a node must agree with the
 * server. These are the cooperation policy, the order of the clients, any Ceph image, and the mode
 * of each volume of the coordinator that the node joins.
 *
 * The server's config may have more clients and volumes at the end of its lists, so that a cluster
 * can grow one node at a time.
 */
#pragma once

#include "base/codec.h"
#include "conf/coordinator.h"

enum {
    FINGERPRINT_BYTES_MAX = 3840
};

/* Returns the fingerprint's length. */
size_t fingerprint_encode(const struct conf *conf, const struct conf_coordinator *coordinator,
                          uint8_t bytes[FINGERPRINT_BYTES_MAX]);

/* Checks the fingerprint of the node `from` against the server's config, and reports what
 * differs. */
bool fingerprint_matches(const struct conf *conf, const struct conf_coordinator *coordinator,
                         const char *server, const char *from, const uint8_t *bytes, size_t length,
                         struct failure *failure);
