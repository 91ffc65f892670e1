/* An orderly stop. It polls, which keeps every other file free of it. */
#include "base/units.h"
#include "recovery/holder.h"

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

bool holder_park(struct holder *holder)
{
    bool is_parked = peers_unpin(&holder->peers);

    holder->is_leaving = true;
    io_soon(holder->io, &holder->review);
    if (holder->keeper.parity.lines.used > 0) /* to hang up on their writers would break them */
        return false;
    LIST_EACH (copy, &holder->copies.all, struct copy, link)
        is_parked &= copy_park(copy);
    return is_parked && (!holder->streams.log || log_settle(holder->streams.log));
}

void holder_say_goodbye(struct holder *holder)
{
    LIST_EACH (membership, &holder->memberships, struct membership, link)
        session_leave(&membership->session);
}

static void end(struct holder *holder)
{
    uint64_t dirty_bytes = own_dirty_bytes(holder);

    if (dirty_bytes)
        diag(holder->io, DIAG_ERROR,
             "stopping with %s not destaged; it is recovered from the keeper or at the next start",
             size_text(dirty_bytes).text);
    holder_say_goodbye(holder);
    holder->left(holder, dirty_bytes == 0);
}

static void poll_progress(struct io_timer *timer)
{
    struct holder *holder = container_of(timer, struct holder, leave_timer);
    uint64_t now_ms = io_now_ms(holder->io);
    bool is_done, is_overdue, has_duties = false;

    if (holder->streams.extents.used != holder->leave_extents)
        holder->leave_progress_ms = now_ms;
    holder->leave_extents = holder->streams.extents.used;
    is_overdue = now_ms >= holder->leave_progress_ms + patience_ms(holder);
    LIST_EACH (copy, &holder->copies.all, struct copy, link) {
        if (copy->owner)
            owner_finish(copy->owner);
        has_duties |= !copy->donor.stream || copy->donor.is_asked;
    }
    is_done = (holder->is_parking || !has_duties) && holder_park(holder);
    if (is_done || (is_overdue && holder->is_parking)) {
        end(holder);
        return;
    }
    if (is_overdue) {
        holder->is_parking = true;
        holder->leave_progress_ms = now_ms;
    }
    io_soon(holder->io, &holder->review);
    io_timer_set(holder->io, timer, now_ms + POLL_MS);
}

void holder_leave(struct holder *holder, void (*left)(struct holder *holder, bool is_clean))
{
    holder->is_parking = holder->is_leaving;
    holder->is_leaving = true;
    holder->left = left;
    holder->leave_progress_ms = io_now_ms(holder->io);
    holder->leave_timer.fire = poll_progress;
    io_timer_set(holder->io, &holder->leave_timer, 0);
}
