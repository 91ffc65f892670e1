#include "recovery/node_shutdown.h"

#include "base/units.h"
#include "recovery/node_report.h"

enum {
    POLL_MS = 10,
    PATIENCE_MS_MIN = 3000,
};

/* Long enough for a dead writer's lease to run out, so that its keeper can still recover it. */
static uint64_t patience_ms(const struct holder *holder)
{
    const struct conf *conf = holder->options.conf;

    return min_u64(max_u64(2 * conf->lease_ms, PATIENCE_MS_MIN), conf->io_timeout_ms);
}

static uint64_t own_dirty_bytes(const struct holder *holder)
{
    struct node_status status = {0};

    holder_report(holder, &status);
    status_discard(&status);
    return status.dirty_bytes;
}

static void end(struct holder *holder)
{
    uint64_t dirty_bytes = own_dirty_bytes(holder);

    if (dirty_bytes)
        diag(holder->io, DIAG_ERROR,
             "stopping with %s not destaged; it is recovered from the keeper or at the next start",
             size_text(dirty_bytes).text);
    memberships_leave(&holder->memberships);
    io_stop(holder->io, dirty_bytes ? 1 : 0);
}

static void poll_progress(struct io_timer *timer)
{
    struct leave *leave = container_of(timer, struct leave, timer);
    struct holder *holder = leave->holder;
    uint64_t now_ms = io_now_ms(holder->io);
    bool is_done, is_overdue, has_duties = false;

    if (holder->local.streams.extents.used != leave->extent_count)
        leave->progress_ms = now_ms;
    leave->extent_count = holder->local.streams.extents.used;
    is_overdue = now_ms >= leave->progress_ms + patience_ms(holder);
    LIST_EACH (copy, &holder->copies.all, struct copy, link) {
        if (copy->owner)
            owner_finish(copy->owner);
        has_duties |= copy->role != ROLE_DONOR || copy->donor.state != DONOR_WAITING;
    }
    is_done = (leave->state == LEAVE_LOGGING || !has_duties) && holder_park(holder);
    if (is_done || (is_overdue && leave->state == LEAVE_LOGGING)) {
        end(holder);
        return;
    }
    if (is_overdue) {
        leave->state = LEAVE_LOGGING;
        leave->progress_ms = now_ms;
    }
    holder_wake(holder);
    io_timer_set(holder->io, timer, now_ms + POLL_MS);
}

void leave_cluster(struct leave *leave, struct holder *holder)
{
    leave->state = leave->state == LEAVE_NOT_BEGUN ? LEAVE_DESTAGING : LEAVE_LOGGING;
    leave->holder = holder;
    leave->progress_ms = io_now_ms(holder->io);
    leave->timer.fire = poll_progress;
    holder_refuse_duties(holder);
    io_timer_set(holder->io, &leave->timer, 0);
}
