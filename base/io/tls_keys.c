#include "base/io/tls_keys.h"

#include <ctype.h>
#include <gnutls/crypto.h>
#include <gnutls/x509.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

/* With a pre-shared key, most clients prefer ChaCha20, which is far slower than AES-GCM. So the
 * server's order takes precedence. */
#define CIPHERS "-CIPHER-ALL:+AES-128-GCM:+AES-256-GCM:+CHACHA20-POLY1305:%SERVER_PRECEDENCE"
#define CLUSTER_PRIORITY                                                                           \
    "NORMAL:-VERS-ALL:+VERS-TLS1.3:-KX-ALL:+ECDHE-PSK:-GROUP-ALL:+GROUP-X25519:" CIPHERS
/* The NBD specification asks for TLS 1.2 too. */
#define NBD_PRIORITY "NORMAL:-VERS-ALL:+VERS-TLS1.3:+VERS-TLS1.2:" CIPHERS
#define NBD_PSK_PRIORITY NBD_PRIORITY ":-KX-ALL:+ECDHE-PSK:+DHE-PSK"

enum {
    KEY_BYTES_MAX = 512,
    SHA256_BYTES = 32,
    TAG_BYTES = 18, /* '#', 16 hex digits and a NUL */
};

struct psk {
    struct psk *next;
    char identity[TLS_IDENTITY_BYTES]; /* empty for any */
    /* Of a cluster key. A caller appends it to its name, to say which key it has. */
    char tag[TAG_BYTES];
    size_t length;
    uint8_t key[KEY_BYTES_MAX];
};

struct tls_keys {
    size_t references;
    gnutls_priority_t priority;
    gnutls_psk_server_credentials_t psk_server;
    gnutls_psk_client_credentials_t psk_client;
    gnutls_certificate_credentials_t certificate;
    struct psk *psks;
    const struct psk *own; /* the cluster key that this node calls with; otherwise NULL */
};

struct tls_keys *tls_keys_hold(struct tls_keys *keys)
{
    keys->references++;
    return keys;
}

void tls_keys_drop(struct tls_keys *keys)
{
    if (!keys || --keys->references > 0)
        return;
    gnutls_priority_deinit(keys->priority);
    if (keys->psk_server)
        gnutls_psk_free_server_credentials(keys->psk_server);
    if (keys->psk_client)
        gnutls_psk_free_client_credentials(keys->psk_client);
    if (keys->certificate)
        gnutls_certificate_free_credentials(keys->certificate);
    for (struct psk *next; keys->psks; keys->psks = next) {
        next = keys->psks->next;
        explicit_bzero(keys->psks, sizeof *keys->psks);
        free(keys->psks);
    }
    free(keys);
}

static bool check(int result, struct failure *failure)
{
    return result >= 0 || FAIL(failure, "%s", gnutls_strerror(result));
}

static struct tls_keys *keys_new(void)
{
    struct tls_keys *keys = calloc(1, sizeof *keys);

    ASSERT(keys);
    keys->references = 1;
    return keys;
}

static struct tls_keys *finish(struct tls_keys *keys, bool is_good, const char *priority,
                               struct failure *failure)
{
    if (is_good && check(gnutls_priority_init(&keys->priority, priority, NULL), failure))
        return keys;
    tls_keys_drop(keys);
    return NULL;
}

/* Pre-shared keys. */

static struct psk *add_psk(struct tls_keys *keys)
{
    struct psk *psk = calloc(1, sizeof *psk);

    ASSERT(psk);
    psk->next = keys->psks;
    return keys->psks = psk;
}

static const struct psk *find_psk(const struct psk *psk, const char *identity)
{
    while (psk && psk->identity[0] && strcmp(psk->identity, identity) != 0)
        psk = psk->next;
    return psk;
}

/* Removes the tag from the identity. A caller of version 0.1 sends none. */
static const struct psk *find_cluster_key(const struct tls_keys *keys, char *identity)
{
    size_t length = strlen(identity);
    char *tag = length >= TAG_BYTES - 1 ? identity + length - (TAG_BYTES - 1) : NULL;
    const struct psk *psk = keys->psks;

    if (!tag || tag[0] != '#')
        return keys->own;
    while (psk && strcmp(psk->tag, tag) != 0)
        psk = psk->next;
    tag[0] = '\0';
    return psk ? psk : keys->own;
}

/* For an unknown identity GnuTLS makes up a key, so that the peer cannot tell whether the identity
 * or the key was wrong. */
static int give_psk(gnutls_session_t session, const char *identity, gnutls_datum_t *key)
{
    struct tls_peer *peer = gnutls_session_get_ptr(session);
    const struct psk *psk;

    text_copy(peer->identity, sizeof peer->identity, identity);
    psk = peer->keys->own ? find_cluster_key(peer->keys, peer->identity)
                          : find_psk(peer->keys->psks, identity);
    if (!psk)
        return 1;
    *key = (gnutls_datum_t){gnutls_malloc(psk->length), (unsigned)psk->length};
    if (!key->data)
        return -1;
    memcpy(key->data, psk->key, psk->length);
    return 0;
}

static bool serve_psks(struct tls_keys *keys, struct failure *failure)
{
    if (!check(gnutls_psk_allocate_server_credentials(&keys->psk_server), failure))
        return false;
    gnutls_psk_set_server_credentials_function(keys->psk_server, give_psk);
    return true;
}

/* Strips a byte-order mark and surrounding white space, which editors may add. */
static gnutls_datum_t trim(gnutls_datum_t text)
{
    if (text.size >= 3 && memcmp(text.data, "\xef\xbb\xbf", 3) == 0)
        text = (gnutls_datum_t){text.data + 3, text.size - 3};
    for (; text.size > 0 && isspace(text.data[0]); text.size--)
        text.data++;
    while (text.size > 0 && isspace(text.data[text.size - 1]))
        text.size--;
    return text;
}

static bool add_cluster_key(struct tls_keys *keys, gnutls_datum_t secret, struct failure *failure)
{
    static const char label[] = "Defer key tag";
    struct psk *psk = add_psk(keys);
    uint8_t digest[SHA256_BYTES];

    secret = trim(secret);
    psk->length = SHA256_BYTES;
    if (secret.size < TLS_KEY_BYTES_MIN)
        return FAIL(failure, "a key needs %d bytes or more; make one with `deferctl init`",
                    TLS_KEY_BYTES_MIN);
    if (!check(gnutls_hash_fast(GNUTLS_DIG_SHA256, secret.data, secret.size, psk->key), failure) ||
        !check(gnutls_hmac_fast(GNUTLS_MAC_SHA256, psk->key, psk->length, label, strlen(label),
                                digest),
               failure))
        return false;
    psk->tag[0] = '#';
    for (size_t i = 0; i < (TAG_BYTES - 2) / 2; i++)
        snprintf(psk->tag + 1 + 2 * i, 3, "%02x", digest[i]);
    return true;
}

struct tls_keys *tls_keys_for_cluster(gnutls_datum_t secret, const char *name,
                                      struct failure *failure)
{
    struct tls_keys *keys = keys_new();
    bool is_good = add_cluster_key(keys, secret, failure);
    gnutls_datum_t key = {keys->psks->key, SHA256_BYTES};
    char identity[TLS_IDENTITY_BYTES];

    keys->own = keys->psks;
    snprintf(identity, sizeof identity, "%s%s", name, keys->own->tag);
    is_good = is_good && serve_psks(keys, failure) &&
              check(gnutls_psk_allocate_client_credentials(&keys->psk_client), failure) &&
              check(gnutls_psk_set_client_credentials(keys->psk_client, identity, &key,
                                                      GNUTLS_PSK_KEY_RAW),
                    failure);
    return finish(keys, is_good, CLUSTER_PRIORITY, failure);
}

bool tls_keys_accept_second(struct tls_keys *keys, gnutls_datum_t secret, struct failure *failure)
{
    return add_cluster_key(keys, secret, failure);
}

bool tls_keys_accept(const struct tls_keys *keys, const struct tls_keys *caller)
{
    for (const struct psk *psk = keys->psks; psk; psk = psk->next) {
        if (gnutls_memcmp(psk->key, caller->own->key, SHA256_BYTES) == 0)
            return true;
    }
    return false;
}

/* Returns what is wrong with the line, or NULL. */
static const char *take_psk(struct tls_keys *keys, gnutls_datum_t line)
{
    uint8_t *colon = memrchr(line.data, ':', line.size);
    size_t length = colon ? (size_t)(colon - line.data) : 0;
    gnutls_datum_t hex = {line.data + length + 1, line.size - (unsigned)length - 1};
    struct psk *psk = add_psk(keys);

    psk->length = sizeof psk->key;
    if (length == 0 || length >= sizeof psk->identity || memchr(line.data, 0, length) ||
        gnutls_hex_decode(&hex, psk->key, &psk->length) < 0)
        return "is not IDENTITY:HEX";
    memcpy(psk->identity, line.data, length);
    if (psk->length < TLS_KEY_BYTES_MIN)
        return "has a key of less than 16 bytes";
    return find_psk(psk->next, psk->identity) ? "repeats an identity" : NULL;
}

struct tls_keys *tls_keys_from_psks(gnutls_datum_t text, struct failure *failure)
{
    struct tls_keys *keys = keys_new();
    const char *fault = NULL;

    for (unsigned at = 0, number = 1; at < text.size && !fault; number++) {
        uint8_t *start = text.data + at, *end = memchr(start, '\n', text.size - at);
        gnutls_datum_t line = {start, end ? (unsigned)(end - start) : text.size - at};

        at += line.size + 1;
        line = trim(line);
        fault = line.size > 0 && line.data[0] != '#' ? take_psk(keys, line) : NULL;
        if (fault)
            failure_set(failure, "line %u %s; write it with psktool", number, fault);
    }
    return finish(keys,
                  !fault && (keys->psks || FAIL(failure, "it has no key; add one with psktool")) &&
                      serve_psks(keys, failure),
                  NBD_PSK_PRIORITY, failure);
}

/* Certificates. */

struct tls_keys *tls_keys_from_certificate(gnutls_datum_t certificate, gnutls_datum_t key,
                                           gnutls_datum_t authority, struct failure *failure)
{
    struct tls_keys *keys = keys_new();
    bool is_good = check(gnutls_certificate_allocate_credentials(&keys->certificate), failure) &&
                   check(gnutls_certificate_set_x509_key_mem(keys->certificate, &certificate, &key,
                                                             GNUTLS_X509_FMT_PEM),
                         failure) &&
                   (gnutls_certificate_set_x509_trust_mem(keys->certificate, &authority,
                                                          GNUTLS_X509_FMT_PEM) > 0 ||
                    FAIL(failure, "`ca` holds no certificate in PEM"));

    return finish(keys, is_good, NBD_PRIORITY, failure);
}

/* If the name cannot be read in full, the identity stays empty, which matches no `allow` entry. */
static void read_common_name(struct tls_peer *peer, const gnutls_datum_t *encoded)
{
    size_t length = sizeof peer->identity;
    gnutls_x509_crt_t certificate;

    if (gnutls_x509_crt_init(&certificate) < 0)
        return;
    if (gnutls_x509_crt_import(certificate, encoded, GNUTLS_X509_FMT_DER) < 0 ||
        gnutls_x509_crt_get_dn_by_oid(certificate, GNUTLS_OID_X520_COMMON_NAME, 0, 0,
                                      peer->identity, &length) < 0 ||
        strnlen(peer->identity, sizeof peer->identity) != length)
        peer->identity[0] = '\0';
    gnutls_x509_crt_deinit(certificate);
}

/* Sessions. */

int tls_keys_begin(struct tls_peer *peer, gnutls_session_t session, bool is_server)
{
    static const gnutls_typed_vdata_st purpose = {GNUTLS_DT_KEY_PURPOSE_OID,
                                                  (unsigned char *)GNUTLS_KP_TLS_WWW_CLIENT, 0};
    struct tls_keys *keys = peer->keys;
    int result = gnutls_priority_set(session, keys->priority);

    gnutls_session_set_ptr(session, peer);
    if (result < 0)
        return result;
    if (!keys->certificate)
        return gnutls_credentials_set(session, GNUTLS_CRD_PSK,
                                      is_server ? (void *)keys->psk_server : keys->psk_client);
    gnutls_certificate_server_set_request(session, GNUTLS_CERT_REQUIRE);
    gnutls_session_set_verify_cert2(session, (gnutls_typed_vdata_st *)&purpose, 1, 0);
    return gnutls_credentials_set(session, GNUTLS_CRD_CERTIFICATE, keys->certificate);
}

int tls_keys_confirm(struct tls_peer *peer, gnutls_session_t session)
{
    const gnutls_datum_t *chain;
    unsigned count = 0;

    if (!peer->keys->certificate)
        return gnutls_auth_get_type(session) == GNUTLS_CRD_PSK ? 0
                                                               : GNUTLS_E_INSUFFICIENT_CREDENTIALS;
    chain = gnutls_certificate_get_peers(session, &count);
    if (count == 0)
        return GNUTLS_E_CERTIFICATE_REQUIRED;
    read_common_name(peer, chain);
    return 0;
}
