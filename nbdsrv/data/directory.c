#include "nbdsrv/data/directory.h"

void directory_init(struct directory *directory, struct io *io, size_t capacity)
{
    directory->last_version = first_version(io, false);
    cache_init(&directory->entries, io, capacity);
}

static uint16_t tag_of(const struct member *member)
{
    return (uint16_t)member->index;
}

/* Returns NULL for a node that is disconnected, or from which a read has timed out. */
static struct member *live_holder(const struct members *members, uint16_t tag)
{
    struct member *member = tag ? &members->all[tag] : NULL;

    return member && member->is_synced && !member->is_suspect ? member : NULL;
}

static struct member *locate(const struct directory *directory, const struct cache_entry *entry,
                             const struct member *reader, unsigned flags)
{
    struct member *others[CACHE_HOLDERS], *self = NULL;
    size_t count = 0;

    for (size_t i = 0; entry && i < CACHE_HOLDERS; i++) {
        struct member *holder = live_holder(reader->members, entry->holders[i]);

        if (holder && holder != reader)
            others[count++] = holder;
        else if (holder && (flags & READ_HAS_FORWARDED))
            self = holder;
    }
    return count ? others[flags & READ_IN_TURN ? directory->turn % count : 0] : self;
}

struct member *directory_locate(struct directory *directory, uint32_t volume, uint64_t block,
                                const struct member *reader, unsigned flags)
{
    return locate(directory, cache_find(&directory->entries, volume, block), reader, flags);
}

/* Keeps the first holder first: it has the master copy, or knows where that went. */
static void remove_holders(const struct members *members, struct cache_entry *entry, uint16_t tag)
{
    size_t kept = 0;

    for (size_t i = 0; i < CACHE_HOLDERS; i++) {
        if (entry->holders[i] != tag && live_holder(members, entry->holders[i]))
            entry->holders[kept++] = entry->holders[i];
    }
    while (kept < CACHE_HOLDERS)
        entry->holders[kept++] = 0;
}

static void add_holder(const struct members *members, struct cache_entry *entry, uint16_t tag)
{
    size_t at = 0;

    remove_holders(members, entry, tag);
    while (at < CACHE_HOLDERS - 1 && entry->holders[at])
        at++;
    entry->holders[at] = tag;
}

uint64_t directory_add(struct directory *directory, uint32_t volume, uint64_t block,
                       const struct member *reader)
{
    struct cache_entry *entry = cache_enter(&directory->entries, volume, block, TIER_PROBATION);

    if (entry->version)
        cache_touch(&directory->entries, entry);
    else
        entry->version = ++directory->last_version;
    if (reader)
        add_holder(reader->members, entry, tag_of(reader));
    return entry->version;
}

void directory_drop(struct directory *directory, uint32_t volume, uint64_t block,
                    const struct member *holder)
{
    struct cache_entry *entry = cache_find(&directory->entries, volume, block);

    if (entry)
        remove_holders(holder->members, entry, tag_of(holder));
}

void directory_send_hints(struct directory *directory, uint32_t volume, struct leases *leases,
                          const struct member *reader, struct range range, struct link *link,
                          uint64_t id)
{
    struct block_location_batch batch = {0};

    for (uint64_t at = range.start; at < range.end; at += BLOCK_BYTES) {
        const struct cache_entry *entry = cache_find(&directory->entries, volume, at / BLOCK_BYTES);
        const struct member *holder = locate(directory, entry, reader, 0);

        if (holder && leases_protect_range(leases, reader, (struct range){at, at + BLOCK_BYTES}))
            block_location_add(
                &batch, (struct block_location){entry->block, entry->version, tag_of(holder)});
        if (batch.count == BLOCK_LOCATION_MAX ||
            (batch.count > 0 && at + BLOCK_BYTES >= range.end)) {
            link_send(link, MESSAGE(hints, .volume_id = leases->volume_id, .request_id = id,
                                    .locations = block_location_payload(&batch)));
            batch.count = 0;
        }
    }
}

void directory_take_evictions(struct directory *directory, uint32_t volume, struct member *member,
                              const struct evicted_message *message)
{
    size_t count = block_location_count(message->locations);
    uint8_t are_singlets[BLOCK_LOCATION_MAX];

    for (size_t i = 0; i < count; i++) {
        struct block_location moved = block_location_at(message->locations, i);
        struct cache_entry *entry = cache_find(&directory->entries, volume, moved.block);
        bool is_known = entry && entry->version == moved.version;

        if (is_known)
            remove_holders(member->members, entry, tag_of(member));
        are_singlets[i] = !is_known || entry->holders[0] == 0;
        /* The member may know of a new client before this server does. */
        if (is_known && entry->holders[0] == 0 &&
            conf_is_client(member->members->conf, moved.holder))
            entry->holders[0] = moved.holder;
    }
    member_send(member, MESSAGE(singlets, .volume_id = message->volume_id,
                                .are_singlets = payload_of(are_singlets, count)));
}

struct member *directory_move(struct directory *directory, uint32_t volume,
                              const struct member *from, struct block_location moved)
{
    struct cache_entry *entry = cache_find(&directory->entries, volume, moved.block);

    if (!entry || entry->version != moved.version)
        return NULL;
    remove_holders(from->members, entry, tag_of(from));
    if (conf_is_client(from->members->conf, moved.holder))
        add_holder(from->members, entry, moved.holder);
    return moved.holder || entry->holders[1] ? NULL : live_holder(from->members, entry->holders[0]);
}
