#include "client/cache/disk/validator.h"

#include <errno.h>

enum {
    QUERIES_MAX = 16,
    READ_WAIT_MS = 300,
    REFRESH_MS = 500,
    AGAIN_MS = 5,
    AGAIN_WHEN_OVERDUE_MS = 250,
    NO_MAP_MS = 1000,
};

static struct cache_contents *contents_of(const struct cache_validator *validator)
{
    return validator->reader->contents;
}

static struct io *io_of(const struct cache_validator *validator)
{
    return validator->session->io;
}

static void wake(struct cache_validator *validator)
{
    io_soon(io_of(validator), &validator->pump);
}

bool cache_validator_can_ask(const struct cache_validator *validator)
{
    const struct session *session = validator->session;

    return session->is_up && session->control->link &&
           link_knows(session->control->link, MESSAGE_CHANGES_QUERY);
}

/* The part of a range that is within the volume. */
static struct range clip(const struct cache_validator *validator, uint64_t start, uint64_t length)
{
    uint64_t end = round_up(validator->info->size, BLOCK_BYTES);

    return (struct range){min_u64(start, end), min_u64(start + length, end)};
}

/* Queues. */

static void set_query(struct cache_validator *validator, struct cache_chunk *chunk,
                      enum chunk_query query)
{
    struct list *const lists[] = {NULL, &validator->later, &validator->due, &validator->sent,
                                  &validator->sent};

    if (query == QUERY_LATER && list_is_empty(&validator->later)) {
        validator->refresh_ms = io_recent_ms(io_of(validator)) + REFRESH_MS;
        io_timer_by(io_of(validator), &validator->timer, validator->refresh_ms);
    }
    chunk->query = (uint8_t)query;
    list_remove(&chunk->link);
    if (lists[query])
        list_append(lists[query], &chunk->link);
    if (query == QUERY_DUE)
        wake(validator);
}

static void requeue(struct cache_validator *validator, struct list *list, enum chunk_query query)
{
    LIST_EACH (chunk, list, struct cache_chunk, link)
        set_query(validator, chunk, query);
}

static void send_due(struct cache_validator *validator)
{
    struct cache_chunk *chunk;

    while (validator->sent_count < QUERIES_MAX &&
           (chunk = LIST_FRONT(&validator->due, struct cache_chunk, link))) {
        set_query(validator, chunk, QUERY_SENT);
        validator->sent_count++;
        session_send(validator->session,
                     MESSAGE(changes_query, .volume_id = validator->info->id,
                             .chunk = chunk->number, .map_id = validator->volume->map_id,
                             .since = chunk->generation));
    }
}

/* Returns whether an answer is on its way. A chunk that a read waits for is asked for first. */
static bool check_chunk(struct cache_validator *validator, uint64_t block, bool is_urgent)
{
    struct cache_contents *contents = contents_of(validator);
    struct cache_chunk *chunk = cache_contents_chunk(contents, validator->volume, block);

    if ((chunk && chunk->state == CHUNK_CURRENT) || !cache_validator_can_ask(validator))
        return false;
    if (!chunk)
        chunk = cache_chunks_enter(&contents->chunks, validator->volume,
                                   block / contents->chunk_blocks);
    if (chunk && chunk->query < QUERY_DUE)
        set_query(validator, chunk, QUERY_DUE);
    if (chunk && chunk->query == QUERY_DUE && is_urgent) {
        list_remove(&chunk->link);
        list_insert_after(&validator->due, &chunk->link);
    }
    return chunk != NULL;
}

/* Reads. */

/* A read enters its chunks into the table at most twice: the first answer may bring a new map,
 * which drops them. In a full table, they could otherwise keep displacing each other. */
static bool must_wait(struct cache_validator *validator, struct cache_read *read)
{
    uint64_t first = read->first_block + (uint64_t)__builtin_ctzll(read->wanted);
    uint64_t last = read->first_block + 63 - (uint64_t)__builtin_clzll(read->wanted);
    uint64_t chunk_blocks = contents_of(validator)->chunk_blocks;
    bool is_awaited = !*validator->is_loaded, has_entered = false;

    for (uint64_t at = round_down(first, chunk_blocks); *validator->is_loaded && at <= last;
         at += chunk_blocks) {
        bool is_missing = !cache_contents_chunk(contents_of(validator), validator->volume, at);

        if (!is_missing || read->entry_count < 2)
            is_awaited |= check_chunk(validator, at, true);
        has_entered |= is_missing;
    }
    read->entry_count += has_entered;
    return is_awaited && !validator->is_overdue;
}

static void pass_on(struct cache_validator *validator, struct cache_read *read)
{
    /* Until the index is loaded, it may have blocks that this client has overwritten. */
    if (!*validator->is_loaded)
        read->wanted = 0;
    cache_reader_start(validator->reader, read);
}

void cache_validator_read(struct cache_validator *validator, struct cache_read *read)
{
    read->entry_count = 0;
    if (!must_wait(validator, read)) {
        pass_on(validator, read);
        return;
    }
    read->deadline_ms = io_recent_ms(io_of(validator)) + READ_WAIT_MS;
    list_append(&validator->reads, &read->link);
    io_timer_by(io_of(validator), &validator->timer, read->deadline_ms);
}

/* Passing one read on can end or add others, so each is taken from the front of a list. */
static void review_reads(struct cache_validator *validator, uint64_t now_ms)
{
    struct cache_read *read;
    struct list reads;

    list_init(&reads);
    list_splice(&reads, &validator->reads);
    read = LIST_FRONT(&reads, struct cache_read, link);
    validator->is_overdue |= read && now_ms >= read->deadline_ms;
    while ((read = LIST_FRONT(&reads, struct cache_read, link))) {
        if (must_wait(validator, read)) {
            list_move(&validator->reads, &read->link);
            io_timer_by(io_of(validator), &validator->timer, read->deadline_ms);
        } else {
            pass_on(validator, read);
        }
    }
}

static void pump(struct io_task *task)
{
    struct cache_validator *validator = container_of(task, struct cache_validator, pump);
    uint64_t now_ms = io_now_ms(io_of(validator));

    review_reads(validator, now_ms);
    if (now_ms >= validator->refresh_ms)
        requeue(validator, &validator->later, QUERY_DUE);
    else if (!list_is_empty(&validator->later))
        io_timer_by(io_of(validator), &validator->timer, validator->refresh_ms);
    if (list_is_empty(&validator->due) || !cache_validator_can_ask(validator))
        return;
    if (now_ms >= validator->quiet_until_ms)
        send_due(validator);
    else
        io_timer_by(io_of(validator), &validator->timer, validator->quiet_until_ms);
}

static void timer_fired(struct io_timer *timer)
{
    wake(container_of(timer, struct cache_validator, timer));
}

/* Answers. */

/* Removes the regions that others may have written. Returns whether it has kept a changed one. */
static bool remove_changed(struct cache_validator *validator, struct cache_chunk *chunk,
                           const struct changes_message *answer)
{
    struct cache_contents *contents = contents_of(validator);
    const struct conf_limits *limits = contents->limits;
    /* The answer is to a query for an earlier life of this chunk, or under another map. */
    bool is_incomplete = answer->since > chunk->generation, has_kept = false;

    for (uint64_t i = 0; i < limits->chunk_bytes / limits->region_bytes; i++) {
        struct range region;

        if (!is_incomplete && !bitmap_has(answer->changed.bits, i))
            continue;
        region = clip(validator, chunk->number * limits->chunk_bytes + i * limits->region_bytes,
                      limits->region_bytes);
        if (chunk->state == CHUNK_CURRENT && ranges_cover(validator->leased, region))
            has_kept = true;
        else
            cache_contents_forget_in(contents, chunk, region);
    }
    return has_kept;
}

static void take_changes(struct cache_validator *validator, const struct changes_message *answer)
{
    struct cache_contents *contents = contents_of(validator);
    struct cache_chunk *chunk;
    bool needs_more;

    cache_chunks_set_map(&contents->chunks, validator->volume, answer->volume_id, answer->map_id);
    if (!validator->is_map_confirmed)
        io_soon(io_of(validator), validator->volume->watcher);
    validator->is_map_confirmed = true;
    validator->is_overdue = false;
    chunk = cache_chunks_find(&contents->chunks, validator->volume, answer->chunk);
    if (!chunk)
        return;
    needs_more = (remove_changed(validator, chunk, answer) || chunk->state != CHUNK_CURRENT) &&
                 !answer->is_settled;
    if (chunk->block_count > 0 && chunk->generation != answer->generation)
        cache_contents_note_change(contents);
    cache_chunk_set(chunk, CHUNK_CURRENT, answer->generation);
    set_query(validator, chunk,
              needs_more || chunk->query == QUERY_SENT_EARLY ? QUERY_LATER : QUERY_NONE);
}

static void take_refusal(struct cache_validator *validator, const struct changes_message *answer)
{
    struct cache_chunk *chunk =
        cache_chunks_find(&contents_of(validator)->chunks, validator->volume, answer->chunk);
    bool is_final = answer->result != -EAGAIN;

    validator->is_overdue |= is_final;
    validator->quiet_until_ms =
        io_now_ms(io_of(validator)) + (is_final                ? NO_MAP_MS
                                       : validator->is_overdue ? AGAIN_WHEN_OVERDUE_MS
                                                               : AGAIN_MS);
    if (chunk)
        set_query(validator, chunk, validator->is_overdue ? QUERY_NONE : QUERY_DUE);
}

void cache_validator_drop_all(struct cache_validator *validator)
{
    validator->is_map_confirmed = false;
    cache_chunks_set_map(&contents_of(validator)->chunks, validator->volume, 0, 0);
    cache_contents_note_change(contents_of(validator));
}

enum handler_result cache_validator_take_message(struct cache_validator *validator,
                                                 const struct message *message)
{
    if (message->type == MESSAGE_CHANGES && validator->sent_count == 0)
        return HANDLER_INVALID;
    validator->sent_count -= message->type == MESSAGE_CHANGES;
    /* What is being loaded is checked against the map's id before it is used. */
    if (!*validator->is_loaded)
        return HANDLER_DONE;
    if (message->type == MESSAGE_MAP_RETIRED)
        cache_validator_drop_all(validator);
    else if (message->changes.result < 0)
        take_refusal(validator, &message->changes);
    else
        take_changes(validator, &message->changes);
    /* Use the answer at once. The next message may be a grant that makes the chunk unchecked. */
    pump(&validator->pump);
    return HANDLER_DONE;
}

/* Other events. */

static void uncheck(struct cache_validator *validator, struct cache_chunk *chunk,
                    struct range grant)
{
    uint64_t chunk_bytes = contents_of(validator)->limits->chunk_bytes;
    struct range added;

    if (!chunk || chunk->state != CHUNK_CURRENT || chunk->volume != validator->volume)
        return;
    added = (struct range){max_u64(grant.start, chunk->number * chunk_bytes),
                           min_u64(grant.end, (chunk->number + 1) * chunk_bytes)};
    if (added.start < added.end && !ranges_cover(validator->leased, added))
        cache_chunk_set(chunk, CHUNK_UNCHECKED, chunk->generation);
}

void cache_validator_note_grant(struct cache_validator *validator, struct range range)
{
    struct cache_chunks *chunks = &contents_of(validator)->chunks;
    uint64_t chunk_bytes = contents_of(validator)->limits->chunk_bytes;
    uint64_t first = range.start / chunk_bytes, last = (range.end - 1) / chunk_bytes;

    if (validator->volume->chunk_count == 0)
        return;
    if (last - first < chunks->last_id) {
        for (uint64_t number = first; number <= last; number++)
            uncheck(validator, cache_chunks_find(chunks, validator->volume, number), range);
        return;
    }
    EACH_CACHE_CHUNK (chunk, chunks)
        uncheck(validator, chunk, range);
}

void cache_validator_prepare(struct cache_validator *validator, uint64_t block)
{
    check_chunk(validator, block, false);
}

void cache_validator_note_destage(struct cache_validator *validator, struct range range)
{
    struct cache_contents *contents = contents_of(validator);
    uint64_t chunk_bytes = contents->limits->chunk_bytes;

    for (uint64_t number = range.start / chunk_bytes; number * chunk_bytes < range.end; number++) {
        struct cache_chunk *chunk = cache_chunks_find(&contents->chunks, validator->volume, number);

        if (chunk && chunk->query == QUERY_SENT)
            set_query(validator, chunk, QUERY_SENT_EARLY);
        else if (chunk && chunk->query == QUERY_NONE && chunk->state == CHUNK_CURRENT)
            set_query(validator, chunk, QUERY_LATER);
    }
}

bool cache_validator_catch_up(struct cache_validator *validator)
{
    requeue(validator, &validator->later, QUERY_DUE);
    return !cache_validator_can_ask(validator) ||
           (list_is_empty(&validator->due) && validator->sent_count == 0);
}

static void start_afresh(struct cache_validator *validator)
{
    requeue(validator, &validator->later, QUERY_NONE);
    requeue(validator, &validator->due, QUERY_NONE);
    requeue(validator, &validator->sent, QUERY_NONE);
    validator->is_map_confirmed = false;
    validator->is_overdue &= !*validator->is_loaded;
    wake(validator);
}

void cache_validator_note_loading(struct cache_validator *validator)
{
    start_afresh(validator);
}

/* The volume may have another size now, so no query of the last session is repeated. */
void cache_validator_begin_session(struct cache_validator *validator)
{
    validator->sent_count = validator->quiet_until_ms = 0;
    start_afresh(validator);
}

void cache_validator_init(struct cache_validator *validator)
{
    list_init(&validator->later);
    list_init(&validator->due);
    list_init(&validator->sent);
    list_init(&validator->reads);
    validator->pump.run = pump;
    validator->timer.fire = timer_fired;
}
