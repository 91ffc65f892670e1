#include "recovery/node_shutdown.h"

#include "base/units.h"
#include "recovery/node_status.h"

enum {
    POLL_MS = 10,
    TIMEOUT_MS_MIN = 3000,
};

/* Long enough for a dead writer's lease to run out, so that its keeper can still recover it. */
static uint64_t timeout_ms(const struct replica_node *replica_node)
{
    const struct conf *conf = replica_node->options.conf;

    return min_u64(max_u64(2 * conf->lease_ms, TIMEOUT_MS_MIN), conf->io_timeout_ms);
}

static uint64_t own_dirty_bytes(const struct replica_node *replica_node)
{
    struct node_status status = {0};

    replica_node_report(replica_node, &status);
    status_free(&status);
    return status.dirty_bytes;
}

static void end(struct replica_node *replica_node)
{
    uint64_t dirty_bytes = own_dirty_bytes(replica_node);

    if (dirty_bytes)
        diag(replica_node->io, DIAG_ERROR,
             "stopping with %s not destaged; it is recovered from the keeper or at the next start",
             size_text(dirty_bytes).text);
    memberships_leave(&replica_node->memberships);
    io_stop(replica_node->io, dirty_bytes ? 1 : 0);
}

static void leave(struct node_shutdown *shutdown)
{
    struct io *io = shutdown->replica_node->io;

    shutdown->state = SHUTDOWN_LEAVING;
    if (!shutdown->may_leave || shutdown->may_leave(shutdown))
        end(shutdown->replica_node);
    else
        io_timer_set(io, &shutdown->timer, io_now_ms(io) + POLL_MS);
}

static void poll_progress(struct io_timer *timer)
{
    struct node_shutdown *shutdown = container_of(timer, struct node_shutdown, timer);
    struct replica_node *replica_node = shutdown->replica_node;
    uint64_t now_ms = io_now_ms(replica_node->io);
    bool is_done, is_overdue, has_roles = false;

    if (shutdown->state == SHUTDOWN_LEAVING) {
        leave(shutdown);
        return;
    }
    if (replica_node->local.streams.extents.used != shutdown->extent_count)
        shutdown->progress_ms = now_ms;
    shutdown->extent_count = replica_node->local.streams.extents.used;
    is_overdue = now_ms >= shutdown->progress_ms + timeout_ms(replica_node);
    LIST_EACH (replica, &replica_node->replicas.all, struct replica, link) {
        if (replica->primary)
            primary_finish(replica->primary);
        has_roles |= replica->role != ROLE_REPAIR_SOURCE ||
                     replica->repair_source.state != REPAIR_SOURCE_WAITING;
    }
    is_done =
        (shutdown->state == SHUTDOWN_LOGGING || !has_roles) && replica_node_park(replica_node);
    if (is_done || (is_overdue && shutdown->state == SHUTDOWN_LOGGING)) {
        leave(shutdown);
        return;
    }
    if (is_overdue) {
        shutdown->state = SHUTDOWN_LOGGING;
        shutdown->progress_ms = now_ms;
    }
    replica_node_wake(replica_node);
    io_timer_set(replica_node->io, timer, now_ms + POLL_MS);
}

void node_shutdown_begin(struct node_shutdown *shutdown, struct replica_node *replica_node)
{
    if (shutdown->state == SHUTDOWN_LEAVING) {
        end(replica_node);
        return;
    }
    shutdown->state = shutdown->state == SHUTDOWN_NOT_BEGUN ? SHUTDOWN_DESTAGING : SHUTDOWN_LOGGING;
    shutdown->replica_node = replica_node;
    shutdown->progress_ms = io_now_ms(replica_node->io);
    shutdown->timer.fire = poll_progress;
    replica_node_refuse_roles(replica_node);
    io_timer_set(replica_node->io, &shutdown->timer, 0);
}
