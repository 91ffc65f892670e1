#include "nbdsrv/state/state.h"

static struct stored_volume *find_by_id(const struct stored_state *state, uint64_t id)
{
    for (size_t i = 0; i < state->volume_count; i++) {
        if (state->volumes[i].info.id == id)
            return &state->volumes[i];
    }
    return NULL;
}

const struct stored_volume *state_find_volume(const struct stored_state *state, const char *name)
{
    for (size_t i = 0; i < state->volume_count; i++) {
        if (strcmp(state->volumes[i].info.name, name) == 0)
            return &state->volumes[i];
    }
    return NULL;
}

static bool is_opened_twice(const struct stored_state *state, const struct replica_set *replica_set)
{
    for (const struct replica_set *earlier = state->replica_sets; earlier < replica_set;
         earlier++) {
        if (earlier->state != REPLICA_SET_CLOSED && earlier->stream_id == replica_set->stream_id)
            return true;
    }
    return false;
}

void state_init(struct stored_state *state, struct io *io)
{
    *state = (struct stored_state){
        .volumes = io_reserve(io, CONF_VOLUMES_MAX * sizeof *state->volumes),
        .replica_sets =
            io_reserve(io, (STREAMS_MAX + STREAM_TABLE_CLOSED_MAX) * sizeof *state->replica_sets),
    };
}

bool state_decode(struct stored_state *state, struct decoder blob)
{
    size_t open_count = 0;

    *state = (struct stored_state){.volumes = state->volumes, .replica_sets = state->replica_sets};
    if (decode_left(&blob) == 0)
        return true;
    state->cluster_id = decode_u64(&blob);
    state->last_id = decode_u64(&blob);
    state->lease_ms = decode_u64(&blob);
    state->volume_count = decode_u32(&blob);
    state->replica_set_count = decode_u32(&blob);
    if (state->last_id >> 62 != 0 || state->lease_ms > CONF_LEASE_MS_MAX ||
        state->volume_count > CONF_VOLUMES_MAX ||
        state->replica_set_count > STREAMS_MAX + STREAM_TABLE_CLOSED_MAX)
        return false;
    for (size_t i = 0; i < state->volume_count; i++) {
        struct stored_volume *volume = &state->volumes[i];

        volume->has_streams = false;
        volume->writer = (struct writer_record){0};
        volume_info_decode(&volume->info, &blob);
        decode_bytes(&blob, volume->backing, CONF_PATH_BYTES);
        volume->backing[CONF_PATH_BYTES - 1] = '\0';
        /* Names and ids must be unique: the config refers to a volume by name, and streams by
         * id. */
        if (state_find_volume(state, volume->info.name) != volume ||
            find_by_id(state, volume->info.id) != volume)
            return false;
    }
    for (size_t i = 0; i < state->replica_set_count; i++) {
        struct stored_volume *volume;

        replica_set_decode(&state->replica_sets[i], &blob);
        if (state->replica_sets[i].state == REPLICA_SET_CLOSED)
            continue;
        volume = find_by_id(state, state->replica_sets[i].volume_id);
        if (!volume || ++open_count > STREAMS_MAX ||
            is_opened_twice(state, &state->replica_sets[i]))
            return false;
        volume->has_streams = true;
    }
    while (!blob.failed && decode_left(&blob) > 0) {
        struct stored_volume *volume = find_by_id(state, decode_u64(&blob));

        if (!volume || !writer_record_is_empty(&volume->writer))
            return false;
        writer_record_decode(&volume->writer, &blob);
    }
    return !blob.failed && state->cluster_id != 0;
}

static const struct replica_set *replica_set_to_save(const struct open_stream *stream)
{
    const struct replica_set *replica_set =
        open_stream_is_changing(stream) ? &stream->next : &stream->replica_set;

    return stream->is_forgettable ? NULL : replica_set;
}

/* Until the previous run's leases have expired, the next run must wait for those too. */
static uint64_t longest_lease_ms(const struct stream_table *table)
{
    uint64_t lease_ms = table->members->conf->lease_ms;

    if (io_now_ms(table->io) > table->started_ms + 2 * table->old_lease_ms)
        return lease_ms;
    return max_u64(lease_ms, table->old_lease_ms);
}

/* Version 1 reads the state only if there is no such record. It could not enforce one anyway. */
static void encode_writers(const struct server_volumes *volumes, struct encoder *blob)
{
    for (const struct server_volume *at = volumes->all; at < volumes->all + volumes->count; at++) {
        if (at->is_unopened || writer_record_is_empty(&at->one_writer.record))
            continue;
        encode_u64(blob, at->info.id);
        writer_record_encode(&at->one_writer.record, blob);
    }
}

struct encoder state_encode(struct stream_table *table)
{
    struct encoder blob = table->backend->begin(table->backend);
    uint32_t closed_count = (uint32_t)min_u64(table->closed_count, STREAM_TABLE_CLOSED_MAX);
    uint32_t replica_set_count = closed_count, volume_count = 0;

    LIST_EACH (stream, &table->streams, struct open_stream, link)
        replica_set_count += replica_set_to_save(stream) != NULL;
    for (size_t i = 0; i < table->volumes->count; i++)
        volume_count += !table->volumes->all[i].is_unopened;
    encode_u64(&blob, table->cluster_id);
    encode_u64(&blob, table->last_id);
    encode_u64(&blob, longest_lease_ms(table));
    encode_u32(&blob, volume_count);
    encode_u32(&blob, replica_set_count);
    for (size_t i = 0; i < table->volumes->count; i++) {
        struct volume_info info = table->volumes->all[i].info;

        if (table->volumes->all[i].is_unopened)
            continue;
        info.size = table->volumes->all[i].wanted_size;
        volume_info_encode(&info, &blob);
        encode_bytes(&blob, table->volumes->all[i].backing, CONF_PATH_BYTES);
    }
    for (size_t i = table->closed_count - closed_count; i < table->closed_count; i++)
        replica_set_encode(&table->closed[i % STREAM_TABLE_CLOSED_MAX], &blob);
    LIST_EACH (stream, &table->streams, struct open_stream, link) {
        if (replica_set_to_save(stream))
            replica_set_encode(replica_set_to_save(stream), &blob);
    }
    encode_writers(table->volumes, &blob);
    return blob;
}
