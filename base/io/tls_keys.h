/* Holds the credentials for one side of a TLS session, and the rules for authenticating the
 * peer. */
#pragma once

#include "base/error_text.h"

#include <gnutls/gnutls.h>

enum {
    TLS_IDENTITY_BYTES = 256, /* with its NUL */
    TLS_KEY_BYTES_MIN = 16,
};

struct tls_keys;

/* Each constructor copies what it needs, and returns NULL on failure. */

/* For TLS 1.3 between nodes that share the secret. `name` is not authenticated: it only lets the
 * accepting side report whom it has refused. */
struct tls_keys *tls_keys_for_cluster(gnutls_datum_t secret, const char *name,
                                      struct failure *failure);

/* Makes a node's cluster keys accept callers that have this secret too. Call it once at most. */
bool tls_keys_accept_second(struct tls_keys *keys, gnutls_datum_t secret, struct failure *failure);

/* Whether a node with `keys` accepts one with `caller`. Both are cluster keys. */
bool tls_keys_accept(const struct tls_keys *keys, const struct tls_keys *caller);

/* For a server. The text has lines of IDENTITY:HEX, as psktool writes them. */
struct tls_keys *tls_keys_from_psks(gnutls_datum_t text, struct failure *failure);

/* For a server that accepts clients signed by this certificate authority. All three are PEM. */
struct tls_keys *tls_keys_from_certificate(gnutls_datum_t certificate, gnutls_datum_t key,
                                           gnutls_datum_t authority, struct failure *failure);

/* New keys have one reference. tls_keys_drop() accepts NULL. */
struct tls_keys *tls_keys_hold(struct tls_keys *keys);
void tls_keys_drop(struct tls_keys *keys);

/* What a session learns of its peer. */
struct tls_peer {
    struct tls_keys *keys;
    /* A PSK's identity or a certificate's common name. Unverified until the handshake is over. */
    char identity[TLS_IDENTITY_BYTES];
};

/* For base/io/tls.c. `peer` must outlive the session. Both return 0 or an error of GnuTLS. */
int tls_keys_begin(struct tls_peer *peer, gnutls_session_t session, bool is_server);
int tls_keys_confirm(struct tls_peer *peer, gnutls_session_t session);
