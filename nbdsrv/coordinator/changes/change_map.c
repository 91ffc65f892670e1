#include "nbdsrv/coordinator/changes/change_map.h"

#include "base/units.h"

#include <errno.h>

enum {
    GAP_MAX = 65536, /* generations that a term skips at its start */
    REST_MS = 5000,
    WARNING_MS = 60000,
};

#define GENERATION_MAX (UINT32_MAX - 2 * GAP_MAX)
#define NO_MAP_WARNING "volume %s: %s; disk caches are not used for it until that is fixed"

static void wake(struct change_map *map)
{
    io_soon(map->io, &map->pump);
}

/* Every change of state goes through here. The writes in the store then ask for new tickets. */
static void enter(struct change_map *map, enum change_map_state state)
{
    map->state = state;
    map->has_asked_to_record = false;
    map->is_transfer_void = map->is_transferring;
    if (state != MAP_ACTIVE)
        generations_stop(&map->generations);
    store_renew_tickets(map->store);
    if (state == MAP_ACTIVE) {
        map->trouble.text[0] = '\0';
        generations_advance(&map->generations);
    }
    wake(map);
}

/* Retiring. */

static void begin_retiring(struct change_map *map)
{
    bool was_active = map->state == MAP_ACTIVE;

    map->is_header_stale = !map->storage->record_term;
    enter(map, MAP_RETIRING);
    /* Do not wait for the task: a save of the state that accepts another store must have this. */
    if (map->storage->record_term)
        map->storage->record_term(map->storage, 0);
    if (was_active)
        map->retired(map);
}

void change_map_retire(struct change_map *map, const char *reason)
{
    map->origin.new_id = 0;
    if (map->state == MAP_OFF || map->state == MAP_RETIRING)
        return;
    if (map->state == MAP_CLOSED) {
        map->is_disowned = true;
        if (map->storage->record_term)
            map->storage->record_term(map->storage, 0);
        return;
    }
    diag(map->io, DIAG_INFO, "volume %s: disk caches drop its blocks, as %s", map->conf->name,
         reason);
    begin_retiring(map);
}

static void fail(struct change_map *map, const struct failure *failure)
{
    if (strcmp(map->trouble.text, failure->text) != 0)
        diag(map->io, DIAG_WARNING, NO_MAP_WARNING, map->conf->name, failure->text);
    map->trouble = *failure;
    map->trouble_ms = io_now_ms(map->io);
    begin_retiring(map);
}

static void hung(struct io_timer *timer)
{
    struct change_map *map = container_of(timer, struct change_map, watchdog);
    struct failure failure;

    failure_set(&failure, "the disk of its change map has not answered for %s",
                duration_text(map->hang_ms).text);
    if (!map->is_transfer_void)
        fail(map, &failure);
}

/* Transfers. */

static void transfer(struct change_map *map, bool is_write)
{
    map->is_transferring = true;
    /* Without a separate record, retiring needs this storage too, so waiting is all there is. */
    if (map->storage->record_term)
        io_timer_set(map->io, &map->watchdog, io_now_ms(map->io) + map->hang_ms);
    map->storage->transfer(map->storage, is_write, &map->blocks);
}

static void begin_list(struct change_map *map)
{
    if (!map->blocks.bytes)
        map->blocks.bytes = io_reserve(map->io, (size_t)BLOCK_LIST_MAX * BLOCK_BYTES);
    map->blocks.count = 0;
}

/* Returns whether there was anything to save. */
static bool save(struct change_map *map)
{
    begin_list(map);
    if (map->is_header_stale) {
        map->is_header_stale = false;
        map->header.sequence++;
        map_header_encode(&map->header, block_list_add(&map->blocks, 0));
    }
    marks_take_queued(&map->marks, map->header.id, &map->blocks);
    if (map->blocks.count > 0)
        transfer(map, true);
    return map->blocks.count > 0;
}

static void saved(struct change_map *map)
{
    struct map_header header;

    marks_note_saved(&map->marks);
    store_allow_writes(map->store, map->marks.saved_number);
    if (map->blocks.numbers[0] != 0)
        return;
    ASSERT(map_header_decode(&header, map->blocks.bytes));
    map->saved_sequence = header.sequence;
    generations_raise_limit(&map->generations, header.generation_limit);
}

/* Loading. */

static void load(struct change_map *map)
{
    size_t end = map->next_block == 0 ? 1 : 1 + map->marks.block_count;

    begin_list(map);
    while (map->next_block < end && map->blocks.count < BLOCK_LIST_MAX)
        block_list_add(&map->blocks, map->next_block++);
    transfer(map, false);
}

/* Returns why the saved map does not show every change to the store, or NULL if it does. */
static const char *find_doubt(const struct change_map *map, const struct map_header *header)
{
    const struct map_origin *origin = &map->origin;

    if (header->term != origin->previous_term || header->volume_id != map->info->id)
        return "it has been served without its change map";
    if (header->sequence < origin->least_sequence)
        return "its change map is an old copy";
    if (header->volume_bytes > map->info->size ||
        header->region_bytes != marks_region_bytes_for(&map->marks, map->info->size))
        return "its size has changed";
    if (header->generation_limit > GENERATION_MAX)
        return "its change map has run out of generations";
    if (!map->conf->exclusive_backing && !origin->is_untouched &&
        !(origin->change_time_ns && origin->change_time_ns == header->change_time_ns))
        return "something else may have written its backing store; see `exclusive_backing`";
    return NULL;
}

static void take_header(struct change_map *map)
{
    struct map_header header;
    bool is_valid = map_header_decode(&header, map->blocks.bytes);
    const char *doubt = is_valid ? find_doubt(map, &header) : "its change map is lost or damaged";

    if (!doubt) {
        map->header = header;
        map->resumed_limit = header.generation_limit;
        map->first_generation =
            header.generation_limit + 1 + (uint32_t)(io_random(map->io) % GAP_MAX);
        marks_reset(&map->marks, map->info->size);
    } else if (map->storage->record_term) {
        change_map_retire(map, doubt);
    } else { /* The election has recorded a new term, so nobody trusts that map again. */
        if (is_valid && header.term == map->origin.previous_term)
            diag(map->io, DIAG_INFO, "volume %s: disk caches drop its blocks, as %s",
                 map->conf->name, doubt);
        enter(map, MAP_OFF);
    }
}

static void loaded(struct change_map *map)
{
    const struct block_list *blocks = &map->blocks;

    if (blocks->numbers[0] == 0) {
        take_header(map);
        return;
    }
    for (size_t i = 0; i < blocks->count; i++)
        marks_load(&map->marks, map->header.id, blocks->numbers[i], block_list_at(blocks, i),
                   map->first_generation);
    if (map->next_block <= map->marks.block_count)
        return;
    map->header.generation_limit = map->first_generation + 1;
    map->header.term = map->origin.term;
    map->is_header_stale = true;
    enter(map, MAP_RESUMING);
}

static void transferred(void *user, const struct failure *failure)
{
    struct change_map *map = user;
    bool is_void = map->is_transfer_void;

    map->is_transferring = map->is_transfer_void = false;
    io_timer_cancel(map->io, &map->watchdog);
    wake(map);
    if (is_void)
        return;
    if (failure)
        fail(map, failure);
    else if (map->state == MAP_LOADING)
        loaded(map);
    else if (map->state != MAP_RETIRING)
        saved(map);
}

/* The task. */

static void format(struct change_map *map)
{
    marks_reset(&map->marks, map->info->size);
    marks_queue_all(&map->marks);
    map->header = (struct map_header){
        .id = map->origin.new_id ? map->origin.new_id : io_random(map->io),
        .volume_id = map->info->id,
        .volume_bytes = map->info->size,
        .region_bytes = map->marks.region_bytes,
        .term = map->origin.term,
        .sequence = max_u64(map->header.sequence, map->origin.least_sequence),
        .generation_limit = 2,
    };
    map->first_generation = 1;
    map->resumed_limit = 0;
    map->is_header_stale = true;
    enter(map, MAP_FORMATTING);
}

/* The map is saved. The term is recorded last, so that a crash leaves no record of half a map. */
static void activate(struct change_map *map)
{
    struct map_storage *storage = map->storage;

    if (storage->record_term && !map->has_asked_to_record)
        storage->record_term(storage, map->origin.term);
    map->has_asked_to_record = true;
    if (storage->record_term && !storage->has_recorded(storage))
        return;
    generations_start(&map->generations, map->first_generation, map->header.generation_limit);
    enter(map, MAP_ACTIVE);
    change_map_follow_size(map);
}

static void retire(struct change_map *map)
{
    struct map_storage *storage = map->storage;

    if (storage->record_term ? storage->has_recorded(storage)
                             : !map->is_transferring && !map->is_header_stale) {
        enter(map, MAP_OFF);
    } else if (!storage->record_term && !map->is_transferring) {
        map->is_header_stale = false;
        begin_list(map);
        memset(block_list_add(&map->blocks, 0), 0, BLOCK_BYTES);
        transfer(map, true);
    }
}

static void pump(struct io_task *task)
{
    struct change_map *map = container_of(task, struct change_map, pump);

    if (map->state == MAP_RETIRING)
        retire(map);
    else if (map->is_transferring || map->state == MAP_CLOSED || map->state == MAP_OFF)
        return;
    else if (map->state == MAP_LOADING)
        load(map);
    else if (!save(map) && map->state != MAP_ACTIVE)
        activate(map);
}

/* Writes and queries. */

struct change_ticket change_map_record(struct change_map *map, struct range range)
{
    struct change_ticket ticket = {0};

    map->write_count++;
    if (map->state == MAP_OFF || map->state == MAP_FORMATTING)
        return ticket;
    if (map->state != MAP_ACTIVE)
        return (struct change_ticket){.save_number = UINT64_MAX};
    ticket.generation = map->generations.current;
    ticket.save_number = marks_set(&map->marks, range, ticket.generation);
    /* The same save allows the next generation, so that this one can end without another. */
    if (map->header.generation_limit == ticket.generation) {
        map->header.generation_limit++;
        map->is_header_stale = true;
    }
    if (ticket.save_number <= map->marks.saved_number)
        ticket.save_number = 0;
    else
        wake(map);
    return ticket;
}

/* Whether the client knows a generation that this map has never had. The map is then an old copy,
 * perhaps restored together with its store. Each term skips a random number of generations, so
 * that it does not repeat those of a term that the copy knows nothing of. */
static bool is_from_another_history(const struct change_map *map,
                                    const struct changes_query_message *query)
{
    return query->map_id == map->header.id &&
           (query->since > map->generations.settled ||
            (query->since > map->resumed_limit && query->since <= map->first_generation));
}

/* Returns 0 if the map can answer the query, or else the error for the reply. */
static int prepare(struct change_map *map, const struct changes_query_message *query)
{
    bool is_resting = map->trouble.text[0] && io_now_ms(map->io) < map->trouble_ms + REST_MS;

    if (!map->storage || !map->conf->use_disk_cache ||
        (map->state == MAP_OFF && (is_resting || map->is_transferring)))
        return -ENOTSUP;
    if (map->state == MAP_OFF)
        format(map);
    if (map->generations.settled && is_from_another_history(map, query))
        change_map_retire(map, "a client has shown that its change map is an old copy");
    if (map->generations.settled > GENERATION_MAX)
        change_map_retire(map, "its change map has run out of generations");
    return map->generations.settled ? 0 : -EAGAIN;
}

struct changes_message change_map_query(struct change_map *map,
                                        const struct changes_query_message *query)
{
    const struct conf_limits *limits = map->marks.limits;
    struct changes_message reply = {.volume_id = query->volume_id,
                                    .chunk = query->chunk,
                                    .since = query->since,
                                    .result = prepare(map, query)};
    struct range chunk = {query->chunk * limits->chunk_bytes,
                          (query->chunk + 1) * limits->chunk_bytes};
    uint32_t newest;

    if (reply.result < 0)
        return reply;
    newest = marks_newest(&map->marks, chunk);
    if (newest >= map->generations.settled)
        generations_advance(&map->generations);
    reply.map_id = map->header.id;
    reply.generation = map->generations.settled;
    reply.is_settled = newest < reply.generation;
    for (uint64_t at = chunk.start; at < chunk.end && newest >= query->since;
         at += limits->region_bytes) {
        if (marks_newest(&map->marks, (struct range){at, at + 1}) >= query->since)
            bitmap_add(reply.changed.bits, (at - chunk.start) / limits->region_bytes);
    }
    return reply;
}

/* Other events. */

void change_map_follow_size(struct change_map *map)
{
    if (map->state != MAP_ACTIVE || map->header.volume_bytes == map->info->size)
        return;
    if (map->header.region_bytes != marks_region_bytes_for(&map->marks, map->info->size)) {
        change_map_retire(map, "its size has changed");
        return;
    }
    marks_grow(&map->marks, map->info->size);
    map->header.volume_bytes = map->info->size;
    map->is_header_stale = true;
    wake(map);
}

void change_map_note_store(struct change_map *map, uint64_t change_time_ns)
{
    map->header.change_time_ns = change_time_ns;
    map->is_header_stale = true;
    wake(map);
}

void change_map_open(struct change_map *map, const struct map_origin *origin)
{
    bool is_disowned = map->is_disowned || !map->conf->use_disk_cache;

    ASSERT(map->state == MAP_CLOSED);
    map->origin = *origin;
    map->is_disowned = false;
    map->next_block = 0;
    map->is_header_stale = false;
    if (origin->previous_term && is_disowned)
        begin_retiring(map);
    else
        enter(map, origin->previous_term ? MAP_LOADING : MAP_OFF);
}

void change_map_close(struct change_map *map)
{
    enter(map, MAP_CLOSED);
}

void change_map_report(const struct change_map *map, struct node_status *status)
{
    if (map->trouble.text[0] &&
        (map->is_transferring || io_now_ms(map->io) < map->trouble_ms + WARNING_MS))
        status_add_warning(status, NO_MAP_WARNING, map->conf->name, map->trouble.text);
    if (map->state == MAP_ACTIVE && map->store->has_unstored_pages && !map->store->has_lost_writes)
        status_add_warning(status,
                           "volume %s: a failed write may be in the page cache but not on its "
                           "backing store, so disk caches cannot keep what is written now; once "
                           "the store is repaired, restart nbdsrv",
                           map->conf->name);
}

void change_map_set_storage(struct change_map *map, struct map_storage *storage)
{
    map->storage = storage;
    storage->transferred = transferred;
    storage->user = map;
    storage->watcher = &map->pump;
    map->state = MAP_CLOSED;
}

void change_map_init(struct change_map *map, const struct conf *conf,
                     const struct conf_volume *volume, const struct volume_info *info,
                     struct store *store)
{
    *map = (struct change_map){.state = MAP_OFF,
                               .io = store->io,
                               .conf = volume,
                               .info = info,
                               .store = store,
                               .hang_ms = conf->lease_ms,
                               .pump.run = pump,
                               .watchdog.fire = hung};
    marks_init(&map->marks, store->io, &conf->limits);
    generations_init(&map->generations, store, volume->read_only);
}
