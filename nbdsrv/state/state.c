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

static bool is_opened_twice(const struct stored_state *state, const struct roster *roster)
{
    for (const struct roster *earlier = state->rosters; earlier < roster; earlier++) {
        if (earlier->state != ROSTER_CLOSED && earlier->stream_id == roster->stream_id)
            return true;
    }
    return false;
}

void state_init(struct stored_state *state, struct io *io)
{
    *state = (struct stored_state){
        .volumes = io_reserve(io, CONF_VOLUMES_MAX * sizeof *state->volumes),
        .rosters = io_reserve(io, (ROSTERS_MAX + REGISTRY_CLOSED_MAX) * sizeof *state->rosters),
    };
}

bool state_decode(struct stored_state *state, struct decoder blob)
{
    size_t open_count = 0;

    *state = (struct stored_state){.volumes = state->volumes, .rosters = state->rosters};
    if (decode_left(&blob) == 0)
        return true;
    state->cluster_id = decode_u64(&blob);
    state->epoch = decode_u64(&blob);
    state->lease_ms = decode_u64(&blob);
    state->volume_count = decode_u32(&blob);
    state->roster_count = decode_u32(&blob);
    if (state->epoch >> 62 != 0 || state->lease_ms > CONF_LEASE_MS_MAX ||
        state->volume_count > CONF_VOLUMES_MAX ||
        state->roster_count > ROSTERS_MAX + REGISTRY_CLOSED_MAX)
        return false;
    for (size_t i = 0; i < state->volume_count; i++) {
        struct stored_volume *volume = &state->volumes[i];

        volume->has_streams = false;
        volume_info_decode(&volume->info, &blob);
        decode_bytes(&blob, volume->backing, CONF_PATH_BYTES);
        volume->backing[CONF_PATH_BYTES - 1] = '\0';
        /* The config refers to a volume by name, and its streams by id. */
        if (state_find_volume(state, volume->info.name) != volume ||
            find_by_id(state, volume->info.id) != volume)
            return false;
    }
    for (size_t i = 0; i < state->roster_count; i++) {
        struct stored_volume *volume;

        roster_decode(&state->rosters[i], &blob);
        if (state->rosters[i].state == ROSTER_CLOSED)
            continue;
        volume = find_by_id(state, state->rosters[i].volume_id);
        if (!volume || ++open_count > ROSTERS_MAX || is_opened_twice(state, &state->rosters[i]))
            return false;
        volume->has_streams = true;
    }
    return !blob.failed && decode_left(&blob) == 0 && state->cluster_id != 0;
}

static const struct roster *roster_to_save(const struct open_stream *stream)
{
    const struct roster *roster = open_stream_is_changing(stream) ? &stream->next : &stream->roster;

    return stream->is_forgettable ? NULL : roster;
}

/* Until the last run's leases have run out, the next run must wait for those too. */
static uint64_t longest_lease_ms(const struct registry *registry)
{
    uint64_t lease_ms = registry->members->conf->lease_ms;

    if (io_now_ms(registry->io) > registry->started_ms + 2 * registry->old_lease_ms)
        return lease_ms;
    return max_u64(lease_ms, registry->old_lease_ms);
}

struct encoder state_encode(struct registry *registry)
{
    struct encoder blob = registry->home->begin(registry->home);
    uint32_t closed_count = (uint32_t)min_u64(registry->closed_count, REGISTRY_CLOSED_MAX);
    uint32_t roster_count = closed_count, volume_count = 0;

    LIST_EACH (stream, &registry->streams, struct open_stream, link)
        roster_count += roster_to_save(stream) != NULL;
    for (size_t i = 0; i < registry->volumes->count; i++)
        volume_count += !registry->volumes->all[i].is_unopened;
    encode_u64(&blob, registry->cluster_id);
    encode_u64(&blob, registry->epoch);
    encode_u64(&blob, longest_lease_ms(registry));
    encode_u32(&blob, volume_count);
    encode_u32(&blob, roster_count);
    for (size_t i = 0; i < registry->volumes->count; i++) {
        struct volume_info info = registry->volumes->all[i].info;

        if (registry->volumes->all[i].is_unopened)
            continue;
        info.size = registry->volumes->all[i].wanted_size;
        volume_info_encode(&info, &blob);
        encode_bytes(&blob, registry->volumes->all[i].backing, CONF_PATH_BYTES);
    }
    for (size_t i = registry->closed_count - closed_count; i < registry->closed_count; i++)
        roster_encode(&registry->closed[i % REGISTRY_CLOSED_MAX], &blob);
    LIST_EACH (stream, &registry->streams, struct open_stream, link) {
        if (roster_to_save(stream))
            roster_encode(roster_to_save(stream), &blob);
    }
    return blob;
}
