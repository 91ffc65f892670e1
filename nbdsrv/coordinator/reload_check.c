#include "nbdsrv/coordinator/reload_check.h"

#include "base/units.h"
#include "nbdsrv/store/store_verifier.h"

enum {
    POLL_MS = 5,
    /* A little more than an NBD store gets for its handshake, as that failure says more. */
    OPEN_MS = 11000,
    /* A store that takes longer keeps its size until the next reload. */
    INSPECT_MS = 1000,
};

static const struct premises *premises_of(const struct preflight *preflight)
{
    return preflight->shelf->authority.premises;
}

static bool has_inspected_all(const struct preflight *preflight)
{
    const struct server_volumes *volumes = &preflight->shelf->authority.volumes;

    for (size_t i = 0; i < volumes->count; i++) {
        if (preflight->inspections[i] &&
            !store_guard_has_inspected(volumes->all[i].guard, preflight->inspections[i]))
            return false;
    }
    return true;
}

/* As new_store_poll(). */
static int poll_store(const struct preflight *preflight, struct new_store *store,
                      uint64_t waited_ms, struct failure *failure)
{
    int result = new_store_poll(store, failure);

    if (result > 0 && waited_ms >= OPEN_MS) {
        failure_set(failure, "%s has not answered for %s; check it", store->volume.backing,
                    duration_text(OPEN_MS).text);
        return -1;
    }
    if (result == 0 &&
        !shelf_check_unused(preflight->shelf, &store->volume, &store->facts.identity, failure))
        return -1;
    return result;
}

static void give_up(struct preflight *preflight, const struct failure *failure)
{
    for (size_t i = 0; i < preflight->store_count; i++)
        new_store_abandon(preflight->stores[i]);
    preflight->done(preflight, failure);
}

static void poll_stores(struct io_timer *timer)
{
    struct preflight *preflight = container_of(timer, struct preflight, timer);
    struct io *io = premises_of(preflight)->io;
    uint64_t now_ms = io_now_ms(io), waited_ms = now_ms - preflight->started_ms;
    bool is_ready = waited_ms >= INSPECT_MS || has_inspected_all(preflight);
    struct failure failure;

    for (size_t i = 0; i < preflight->store_count; i++) {
        struct new_store *store = preflight->stores[i];
        int result = poll_store(preflight, store, waited_ms, &failure);

        if (result < 0) {
            failure_prefix(&failure, "volume %s", store->volume.name);
            give_up(preflight, &failure);
            return;
        }
        is_ready &= result == 0;
    }
    if (is_ready)
        preflight->done(preflight, NULL);
    else
        io_timer_set(io, timer, now_ms + POLL_MS);
}

void preflight_start(struct preflight *preflight, struct shelf *shelf, size_t count)
{
    const struct premises *premises = shelf->authority.premises;
    const struct server_volumes *volumes = &shelf->authority.volumes;
    const struct conf *conf = premises->conf;

    *preflight = (struct preflight){.done = preflight->done,
                                    .shelf = shelf,
                                    .started_ms = io_now_ms(premises->io),
                                    .timer.fire = poll_stores};
    for (size_t i = conf->volume_count; i < count; i++) {
        if (shelf_has(shelf, &conf->volumes[i]))
            preflight->stores[preflight->store_count++] =
                new_store_begin(premises->io, shelf->driver, &conf->volumes[i]);
    }
    for (size_t i = 0; i < volumes->count; i++) {
        if (volumes->all[i].guard && volumes->all[i].conf->backing_kind == BACKING_FILE)
            preflight->inspections[i] = store_guard_inspect(volumes->all[i].guard);
    }
    io_timer_set(premises->io, &preflight->timer, 0);
}
