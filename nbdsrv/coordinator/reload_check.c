#include "nbdsrv/coordinator/reload_check.h"

#include "base/units.h"
#include "nbdsrv/store/store_verifier.h"

enum {
    POLL_MS = 5,
    /* Slightly longer than an NBD store's handshake timeout, whose error message is more useful. */
    OPEN_MS = 11000,
    /* A store that takes longer keeps its size until the next reload. */
    INSPECT_MS = 1000,
};

static const struct server_context *context_of(const struct reload_check *check)
{
    return check->local->coordinator.context;
}

static bool has_inspected_all(const struct reload_check *check)
{
    const struct server_volumes *volumes = &check->local->coordinator.volumes;

    for (size_t i = 0; i < volumes->count; i++) {
        if (check->inspections[i] &&
            !store_verifier_has_inspected(volumes->all[i].verifier, check->inspections[i]))
            return false;
    }
    return true;
}

/* As new_store_poll(). */
static int poll_store(const struct reload_check *check, struct new_store *store, uint64_t waited_ms,
                      struct failure *failure)
{
    int result = new_store_poll(store, failure);

    if (result > 0 && waited_ms >= OPEN_MS) {
        failure_set(failure, "%s has not answered for %s; check it", store->volume.backing,
                    duration_text(OPEN_MS).text);
        return -1;
    }
    if (result == 0 && !local_coordinator_check_unused(check->local, &store->volume,
                                                       &store->facts.identity, failure))
        return -1;
    return result;
}

static void give_up(struct reload_check *check, const struct failure *failure)
{
    for (size_t i = 0; i < check->store_count; i++)
        new_store_abandon(check->stores[i]);
    check->done(check, failure);
}

static void poll_stores(struct io_timer *timer)
{
    struct reload_check *check = container_of(timer, struct reload_check, timer);
    struct io *io = context_of(check)->io;
    uint64_t now_ms = io_now_ms(io), waited_ms = now_ms - check->started_ms;
    bool is_ready = waited_ms >= INSPECT_MS || has_inspected_all(check);
    struct failure failure;

    for (size_t i = 0; i < check->store_count; i++) {
        struct new_store *store = check->stores[i];
        int result = poll_store(check, store, waited_ms, &failure);

        if (result < 0) {
            failure_prefix(&failure, "volume %s", store->volume.name);
            give_up(check, &failure);
            return;
        }
        is_ready &= result == 0;
    }
    if (is_ready)
        check->done(check, NULL);
    else
        io_timer_set(io, timer, now_ms + POLL_MS);
}

void reload_check_start(struct reload_check *check, struct local_coordinator *local, size_t count)
{
    const struct server_context *context = local->coordinator.context;
    const struct server_volumes *volumes = &local->coordinator.volumes;
    const struct conf *conf = context->conf;

    *check = (struct reload_check){.done = check->done,
                                   .local = local,
                                   .started_ms = io_now_ms(context->io),
                                   .timer.fire = poll_stores};
    for (size_t i = conf->volume_count; i < count; i++) {
        if (local_coordinator_has(local, &conf->volumes[i]))
            check->stores[check->store_count++] =
                new_store_begin(context->io, local->driver, &conf->volumes[i]);
    }
    for (size_t i = 0; i < volumes->count; i++) {
        if (volumes->all[i].verifier && volumes->all[i].conf->backing_kind == BACKING_FILE)
            check->inspections[i] = store_verifier_inspect(volumes->all[i].verifier);
    }
    io_timer_set(context->io, &check->timer, 0);
}
