#include "nbdsrv/state/state_extension.h"

static void decode_store(struct known_store *store, struct decoder *bytes)
{
    struct store_identity *identity = &store->record.identity;
    uint32_t length;

    *store = (struct known_store){0};
    decode_name(bytes, store->name);
    store->id = decode_u64(bytes);
    store->record.former_mark = decode_u64(bytes);
    identity->inode = decode_u64(bytes);
    identity->birth_ns = decode_u64(bytes);
    store->record.was_displaced = decode_u16(bytes) != 0;
    identity->type = decode_u16(bytes);
    length = decode_u32(bytes);
    bytes->failed |= identity->type > STORE_CEPH || length >= STORE_SERIAL_BYTES;
    if (!bytes->failed)
        decode_bytes(bytes, identity->serial, length);
}

/* A later release may append to the extension, so leftover bytes are not an error. */
bool state_extension_decode(struct state_extension *extension, struct decoder bytes)
{
    struct trust *trust = &extension->trust;

    *extension = (struct state_extension){.is_present = decode_left(&bytes) > 0,
                                          .stores = extension->stores};
    if (!extension->is_present)
        return true;
    trust->level = decode_u32(&bytes);
    decode_name(&bytes, trust->reporter);
    trust->other_id = decode_u64(&bytes);
    trust->newest_id = decode_u64(&bytes);
    extension->state_inode = decode_u64(&bytes);
    extension->store_count = decode_u32(&bytes);
    if (trust->level > TRUST_OLDER_THAN_CLIENT || trust->newest_id >> 62 != 0 ||
        extension->store_count > CONF_VOLUMES_MAX)
        return false;
    for (size_t i = 0; i < extension->store_count; i++)
        decode_store(&extension->stores[i], &bytes);
    for (size_t i = 0; i < extension->store_count && decode_left(&bytes) >= sizeof(uint64_t); i++)
        extension->stores[i].map_term = decode_u64(&bytes);
    return !bytes.failed;
}

void state_extension_encode(const struct state_extension *extension, struct encoder *bytes)
{
    encode_u32(bytes, extension->trust.level);
    encode_name(bytes, extension->trust.reporter);
    encode_u64(bytes, extension->trust.other_id);
    encode_u64(bytes, extension->trust.newest_id);
    encode_u64(bytes, extension->state_inode);
    encode_u32(bytes, (uint32_t)extension->store_count);
    for (size_t i = 0; i < extension->store_count; i++) {
        const struct known_store *store = &extension->stores[i];
        const struct store_identity *identity = &store->record.identity;

        encode_name(bytes, store->name);
        encode_u64(bytes, store->id);
        encode_u64(bytes, store->record.former_mark);
        encode_u64(bytes, identity->inode);
        encode_u64(bytes, identity->birth_ns);
        encode_u16(bytes, store->record.was_displaced);
        encode_u16(bytes, (uint16_t)identity->type);
        encode_u32(bytes, (uint32_t)strlen(identity->serial));
        encode_bytes(bytes, identity->serial, strlen(identity->serial));
    }
    for (size_t i = 0; i < extension->store_count; i++)
        encode_u64(bytes, extension->stores[i].map_term);
}

const struct known_store *state_extension_find(const struct state_extension *extension,
                                               const char *volume)
{
    for (size_t i = 0; i < extension->store_count; i++) {
        if (strcmp(extension->stores[i].name, volume) == 0)
            return &extension->stores[i];
    }
    return NULL;
}
