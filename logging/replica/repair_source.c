#include "logging/replica/repair_source.h"

enum {
    /* Each donor has a link of its own, and a share of the first. */
    UNSENT_BYTES_ALL = 8 << 20,
    UNSENT_BYTES_MAX = 1 << 20,
    RECORDS_PER_TURN = 256,
};

static void donor_pump(struct io_task *task)
{
    struct donor *donor = container_of(task, struct donor, pump);
    struct stream *stream = donor->stream;
    struct link *link = donor->dialer.link;

    if ((donor->must_seal && !stream_seal(stream)) || donor->state == DONOR_WAITING ||
        donor->state == DONOR_DONE)
        return;
    /* The logged layer must not gain anything while it is sent. */
    if (stream->cut_state == CUT_LOGGING)
        return;
    if (donor->state == DONOR_ASKED) {
        donor->state = DONOR_SENDING;
        donor->fill =
            (struct fill){.stream = stream, .link = link, .epoch = donor->heir_epoch, .task = task};
        fill_begin(&donor->fill);
    }
    if (donor->fill.has_failed)
        link_break(link);
    donor->fill.unsent_bytes_max =
        min_u64(UNSENT_BYTES_ALL / stream->streams->pool.used, UNSENT_BYTES_MAX);
    if (!fill_run(&donor->fill, donor->fill.sent_count + RECORDS_PER_TURN))
        return;
    donor->state = DONOR_DONE;
    /* A donor with gaps of its own cannot vouch that the rest was destaged. */
    link_send(link, MESSAGE(repair_done, .epoch = donor->heir_epoch,
                            .logged_sequence =
                                stream->logged.gap_count ? 0 : stream_logged_sequence(stream)));
}

static void donor_wake(struct dialer *dialer)
{
    io_soon(dialer->pool->io, &container_of(dialer, struct donor, dialer)->pump);
}

static void donor_up(struct dialer *dialer, const struct welcome_message *welcome)
{
    (void)welcome;
    link_send(
        dialer->link,
        MESSAGE(repair_offer, .epoch = container_of(dialer, struct donor, dialer)->heir_epoch));
}

static enum verdict donor_message(struct dialer *dialer, const struct message *message)
{
    struct donor *donor = container_of(dialer, struct donor, dialer);

    if (donor->state == DONOR_WAITING)
        donor->state = DONOR_ASKED;
    return message->type == MESSAGE_REPAIR_REQUEST ? VERDICT_TAKEN : VERDICT_INVALID;
}

static void donor_down(struct dialer *dialer, bool was_up)
{
    struct donor *donor = container_of(dialer, struct donor, dialer);

    (void)was_up;
    fill_cancel(&donor->fill);
    donor->state = DONOR_WAITING;
}

void donor_start(struct donor *donor, struct stream *stream, const struct roster *roster,
                 bool must_seal, struct link_pool *links, const struct hello *self,
                 const struct conf_node *heir)
{
    static const struct dialer_handler handler = {donor_up, donor_message, donor_down, donor_wake};

    *donor = (struct donor){.stream = stream,
                            .heir_epoch = roster->epoch,
                            .must_seal = must_seal,
                            .pump.run = donor_pump};
    stream->watcher = &donor->pump;
    dialer_init(&donor->dialer, links, self, LINK_SUPPLY, heir->name, &heir->address, &handler);
    dialer_start(&donor->dialer);
    io_soon(links->io, &donor->pump);
}

void donor_stop(struct donor *donor)
{
    fill_cancel(&donor->fill);
    dialer_stop(&donor->dialer);
    io_task_cancel(&donor->pump);
    donor->stream->watcher = NULL;
}
