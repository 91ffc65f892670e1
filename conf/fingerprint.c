#include "conf/fingerprint.h"

enum {
    HEAD_BYTES = 14,
    VOLUME_BYTES = 8, /* plus the name, which is truncated if there are very many volumes */
    READ_ONLY = 0xffff,
};

static uint32_t digest_of(const char *name)
{
    return crc32c(name, strlen(name));
}

static uint32_t digest_clients(const struct conf *conf, size_t count)
{
    uint32_t digests[2] = {0};

    for (size_t i = 1; i <= count; i++) {
        digests[1] = htobe32(digest_of(conf_client(conf, i)->name));
        digests[0] = htobe32(crc32c(digests, sizeof digests));
    }
    return be32toh(digests[0]);
}

/* Two servers that name different images would each win the election on their own image. */
static uint32_t digest_image(const struct conf_coordinator *coordinator)
{
    return coordinator->volume ? digest_of(coordinator->volume->backing) : 0;
}

static uint16_t pack_mode(const struct conf_volume *volume)
{
    struct mode mode = volume->mode;

    return volume->read_only ? READ_ONLY
                             : (uint16_t)(mode.logging << 8 | mode.flush << 4 | mode.protection);
}

size_t fingerprint_encode(const struct conf *conf, const struct conf_coordinator *coordinator,
                          uint8_t bytes[FINGERPRINT_BYTES_MAX])
{
    struct encoder encoder = encoder_of(bytes, FINGERPRINT_BYTES_MAX);
    size_t share = (FINGERPRINT_BYTES_MAX - HEAD_BYTES) / conf->volume_count - VOLUME_BYTES;
    size_t count = 0;

    for (size_t i = 0; i < conf->volume_count; i++)
        count += conf_coordinator_has(coordinator, &conf->volumes[i]);
    encode_u16(&encoder, (uint16_t)conf->cooperation);
    encode_u16(&encoder, (uint16_t)conf->client_count);
    encode_u32(&encoder, digest_clients(conf, conf->client_count));
    encode_u32(&encoder, digest_image(coordinator));
    encode_u16(&encoder, (uint16_t)count);
    for (size_t i = 0; i < conf->volume_count; i++) {
        const struct conf_volume *volume = &conf->volumes[i];
        size_t length = strnlen(volume->name, share);

        if (!conf_coordinator_has(coordinator, volume))
            continue;
        encode_u32(&encoder, digest_of(volume->name));
        encode_u16(&encoder, pack_mode(volume));
        encode_u16(&encoder, (uint16_t)length);
        encode_bytes(&encoder, volume->name, length);
    }
    return (size_t)(encoder.at - bytes);
}

struct comparison {
    const struct conf_coordinator *coordinator;
    const char *from, *server;
    struct failure *failure;
};

static bool choices_agree(const struct comparison *sides, const char *key, const char *const *names,
                          unsigned theirs, unsigned own)
{
    const char *const *name = names;

    for (unsigned i = 0; i < theirs && *name; i++)
        name++;
    return theirs == own || FAIL(sides->failure, "`%s` is \"%s\" on %s but \"%s\" on %s", key,
                                 *name ? *name : "?", sides->from, names[own], sides->server);
}

static bool volume_agrees(const struct conf *conf, const struct comparison *sides,
                          struct decoder *fingerprint)
{
    const struct conf_volume *own = conf->volumes, *end = own + conf->volume_count;
    uint32_t digest = decode_u32(fingerprint);
    uint16_t mode = decode_u16(fingerprint), length = decode_u16(fingerprint);
    char name[NAME_BYTES] = "";

    decode_bytes(fingerprint, name, min_u64(length, NAME_BYTES - 1));
    while (own < end && (digest_of(own->name) != digest || strncmp(own->name, name, length) != 0))
        own++;
    if (own == end)
        return FAIL(sides->failure, "%s has a volume \"%s\" that %s lacks", sides->from, name,
                    sides->server);
    if (!conf_coordinator_has(sides->coordinator, own))
        return FAIL(sides->failure, "volume %s has another `server` or `backing` on %s than on %s",
                    own->name, sides->from, sides->server);
    /* With a standby, the other server may be accepting writes. */
    if (own->read_only && mode != READ_ONLY && own->standby_id != own->server_id)
        return FAIL(sides->failure, "volume %s is `read_only` on %s but not on %s", own->name,
                    sides->server, sides->from);
    /* Otherwise either side may forbid writes, and then no mode applies. */
    if (mode == READ_ONLY || own->read_only ||
        (choices_agree(sides, "logging", conf_logging_names, mode >> 8, own->mode.logging) &&
         choices_agree(sides, "flush", conf_flush_names, mode >> 4 & 15, own->mode.flush) &&
         choices_agree(sides, "protection", conf_protection_names, mode & 15,
                       own->mode.protection)))
        return true;
    failure_prefix(sides->failure, "volume %s", own->name);
    return false;
}

bool fingerprint_matches(const struct conf *conf, const struct conf_coordinator *coordinator,
                         const char *server, const char *from, const uint8_t *bytes, size_t length,
                         struct failure *failure)
{
    struct decoder fingerprint = decoder_of(bytes, length);
    struct comparison sides = {coordinator, from, server, failure};
    uint16_t cooperation = decode_u16(&fingerprint), client_count = decode_u16(&fingerprint);
    uint32_t clients = decode_u32(&fingerprint), image = decode_u32(&fingerprint);

    if (!choices_agree(&sides, "cooperation", conf_cooperation_names, cooperation,
                       conf->cooperation))
        return false;
    /* Messages name a client by its id, which is its position in the list. */
    if (client_count > conf->client_count || clients != digest_clients(conf, client_count))
        return FAIL(failure, "`clients` has other names, or another order, on %s than on %s", from,
                    sides.server);
    if (coordinator->volume && image != digest_image(coordinator))
        return FAIL(failure, "volume %s has another `backing` on %s than on %s",
                    coordinator->volume->name, from, server);
    for (uint16_t count = decode_u16(&fingerprint); count > 0; count--) {
        if (!volume_agrees(conf, &sides, &fingerprint))
            return false;
    }
    return !fingerprint.failed || FAIL(failure, "the hello of %s is malformed", from);
}
