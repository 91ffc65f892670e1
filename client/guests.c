/* Serves the other clients: answers their lookups, and takes the blocks that they forward. */
#include "client/commons.h"

/* A block that has been used twice gives way only when its host has long left it alone. */
enum {
    PROTECTED_MS = 60000
};

static struct cache_entry *find_victim(const struct commons *commons)
{
    const struct cache *blocks = &commons->blocks;
    bool is_busy = io_recent_ms(blocks->io) < commons->busy_until_ms;
    struct cache_entry *victim = cache_oldest(blocks, TIER_GUEST);

    for (enum cache_tier tier = TIER_PROBATION; !is_busy && tier < TIER_COUNT; tier++) {
        struct cache_entry *own = cache_oldest(blocks, tier);

        if (own && (tier != TIER_PROTECTED || cache_age_ms(blocks, own) > PROTECTED_MS) &&
            (!victim || cache_age_ms(blocks, own) > cache_age_ms(blocks, victim)))
            victim = own;
    }
    return victim;
}

uint32_t guests_oldest_age_ms(const struct commons *commons)
{
    const struct cache_entry *victim = find_victim(commons);

    if (!cache_is_full(&commons->blocks))
        return UINT32_MAX;
    return victim ? cache_age_ms(&commons->blocks, victim) : 0;
}

static void tell_age(struct io_task *task)
{
    struct guest_link *from = container_of(task, struct guest_link, tell_age);

    link_send(from->link, &(struct message){.type = MESSAGE_AGE,
                                            .length = guests_oldest_age_ms(from->commons)});
}

static bool has_version(const struct cache_entry *entry, uint64_t version)
{
    return entry && entry->version == version;
}

static void take_lookup(struct guest_link *from, uint32_t volume, const struct message *message)
{
    struct commons *commons = from->commons;
    struct whereabouts place = {message->offset / BLOCK_BYTES, message->value, from->tag};
    const struct cache_entry *own = cache_find(&commons->blocks, volume, place.block);
    struct message answer = {.type = MESSAGE_FOUND, .id = message->id, .length = BLOCK_BYTES};
    const uint32_t keys[] = {volume, volume | GUEST_KEY};
    struct page *page;

    /* Another's use does not keep a block here, so it is not touched. */
    if (has_version(own, place.version)) {
        link_send_page(from->link, &answer, own->page);
        return;
    }
    page = commons_take_guest(commons, volume, place);
    if (page) {
        answer.flags = MESSAGE_MASTER;
        link_send_page(from->link, &answer, page);
        page_drop(page);
        return;
    }
    answer = (struct message){.type = MESSAGE_MISSED, .id = message->id};
    for (size_t i = 0; i < COUNT_OF(keys); i++) {
        const struct cache_entry *hint = cache_find(&commons->hints, keys[i], place.block);

        if (has_version(hint, place.version))
            answer.code = hint->holders[0];
    }
    link_send(from->link, &answer);
}

/* Returns whether there is room now. */
static bool make_room(struct commons *commons, uint32_t age_ms)
{
    struct cache_entry *victim;

    if (!cache_is_full(&commons->blocks))
        return true;
    victim = find_victim(commons);
    if (!victim || !commons->policy->admits(age_ms, cache_age_ms(&commons->blocks, victim)))
        return false;
    commons->policy->displaced(commons, victim);
    cache_remove(&commons->blocks, victim);
    return true;
}

static void take_forward(struct commons *commons, uint32_t volume, const struct message *message)
{
    struct cache *blocks = &commons->blocks;
    uint64_t block = message->offset / BLOCK_BYTES;
    struct cache_entry *entry = cache_find(blocks, volume, block);
    struct cache_entry arrival = {
        .version = message->value,
        .chances = min_u64(message->code, 127) & 127,
        .is_master = true,
        .volume = volume | GUEST_KEY,
        .used_ms = (uint32_t)(io_recent_ms(blocks->io) - message->id),
        .block = block,
    };

    if (has_version(entry, message->value)) {
        entry->is_master = true;
        return;
    }
    arrival.page = link_copy_body(message, commons->pages);
    if (cache_find(blocks, arrival.volume, block) || make_room(commons, (uint32_t)message->id)) {
        entry = cache_enter(blocks, arrival.volume, block, TIER_GUEST);
        cache_set_page(entry, arrival.page);
        entry->version = arrival.version;
        entry->chances = arrival.chances;
        entry->is_master = true;
        entry->used_ms = arrival.used_ms;
    } else {
        commons->policy->displaced(commons, &arrival);
    }
    page_drop(arrival.page);
}

static enum verdict link_message(struct link *link, const struct message *message)
{
    struct guest_link *from = link->owner;
    struct commons *commons = from->commons;
    uint32_t volume = 0;

    if (message->value == 0 || message->subject == 0 ||
        (message->type != MESSAGE_LOOKUP &&
         (message->type != MESSAGE_FORWARD || message->body_length != BLOCK_BYTES)))
        return VERDICT_INVALID;
    if (link->conn.output.bytes >= NEIGHBOUR_UNSENT_BYTES_MAX)
        return VERDICT_LATER;
    while (volume < commons->conf->volume_count && commons->volumes[volume].id != message->subject)
        volume++;
    /* A volume that it has not heard of has no blocks here, so a lookup just misses. */
    if (message->type == MESSAGE_LOOKUP) {
        take_lookup(from, volume, message);
    } else if (volume < commons->conf->volume_count) {
        take_forward(commons, volume, message);
        neighbour_note_age(&commons->neighbours.all[from->tag], (uint32_t)message->epoch);
        io_soon(commons->blocks.io, &from->tell_age);
    }
    return VERDICT_TAKEN;
}

static void link_closed(struct link *link)
{
    ((struct guest_link *)link->owner)->link = NULL;
}

void guests_visit(struct commons *commons, struct link *link, const struct hello *hello)
{
    static const struct link_handler handler = {.message = link_message, .closed = link_closed};
    const struct conf_node *node = conf_find_node(commons->conf, hello->from);
    struct guest_link *from;
    size_t index;

    if (!node || node == conf_server(commons->conf) || !commons->guest_links) {
        door_refuse(link, true,
                    "%s does not share its cache with \"%s\"; give all nodes the same config",
                    hello->to, hello->from);
        return;
    }
    index = conf_node_index(commons->conf, node);
    from = &commons->guest_links[index];
    link_close(from->link);
    from->commons = commons;
    from->link = link;
    from->tag = (uint16_t)index;
    from->tell_age.run = tell_age;
    door_welcome(link, &handler, from);
    neighbours_notice(&commons->neighbours, index);
}
