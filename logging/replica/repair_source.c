#include "logging/replica/repair_source.h"

enum {
    /* Each repair source has its own link, which may queue a share of UNSENT_BYTES_ALL. */
    UNSENT_BYTES_ALL = 8 << 20,
    UNSENT_BYTES_MAX = 1 << 20,
    RECORDS_PER_TURN = 256,
};

static void repair_source_pump(struct io_task *task)
{
    struct repair_source *repair_source = container_of(task, struct repair_source, pump);
    struct stream *stream = repair_source->stream;
    struct link *link = repair_source->dialer.link;

    if ((repair_source->must_seal && !stream_seal(stream)) ||
        repair_source->state == REPAIR_SOURCE_WAITING || repair_source->state == REPAIR_SOURCE_DONE)
        return;
    /* The logged layer must not gain anything while it is sent. */
    if (stream->checkpoint_state == CHECKPOINT_LOGGING)
        return;
    if (repair_source->state == REPAIR_SOURCE_ASKED) {
        repair_source->state = REPAIR_SOURCE_SENDING;
        repair_source->sender = (struct stream_sender){
            .stream = stream, .link = link, .replica_id = repair_source->epoch, .task = task};
        stream_sender_begin(&repair_source->sender);
    }
    if (repair_source->sender.has_failed)
        link_break(link);
    repair_source->sender.unsent_bytes_max =
        min_u64(UNSENT_BYTES_ALL / stream->streams->pool.used, UNSENT_BYTES_MAX);
    if (!stream_sender_run(&repair_source->sender,
                           repair_source->sender.sent_count + RECORDS_PER_TURN))
        return;
    repair_source->state = REPAIR_SOURCE_DONE;
    /* A source with gaps of its own cannot confirm that what it did not send was destaged. */
    link_send(link, MESSAGE(repair_done, .epoch = repair_source->epoch,
                            .logged_sequence =
                                stream->logged.gap_count ? 0 : stream_logged_sequence(stream)));
}

static void repair_source_wake(struct dialer *dialer)
{
    io_soon(dialer->pool->io, &container_of(dialer, struct repair_source, dialer)->pump);
}

static void repair_source_up(struct dialer *dialer, const struct welcome_message *welcome)
{
    (void)welcome;
    link_send(
        dialer->link,
        MESSAGE(repair_offer, .epoch = container_of(dialer, struct repair_source, dialer)->epoch));
}

static enum handler_result repair_source_message(struct dialer *dialer,
                                                 const struct message *message)
{
    struct repair_source *repair_source = container_of(dialer, struct repair_source, dialer);

    if (repair_source->state == REPAIR_SOURCE_WAITING)
        repair_source->state = REPAIR_SOURCE_ASKED;
    return message->type == MESSAGE_REPAIR_REQUEST ? HANDLER_DONE : HANDLER_INVALID;
}

static void repair_source_down(struct dialer *dialer, bool was_up)
{
    struct repair_source *repair_source = container_of(dialer, struct repair_source, dialer);

    (void)was_up;
    stream_sender_cancel(&repair_source->sender);
    repair_source->state = REPAIR_SOURCE_WAITING;
}

void repair_source_start(struct repair_source *repair_source, struct stream *stream,
                         const struct replica_set *replica_set, bool must_seal,
                         struct link_pool *links, const struct hello *self,
                         const struct conf_node *promoted)
{
    static const struct dialer_handler handler = {repair_source_up, repair_source_message,
                                                  repair_source_down, repair_source_wake};

    *repair_source = (struct repair_source){.stream = stream,
                                            .epoch = replica_set->epoch,
                                            .must_seal = must_seal,
                                            .pump.run = repair_source_pump};
    stream->watcher = &repair_source->pump;
    dialer_init(&repair_source->dialer, links, self, LINK_REPAIR, promoted->name,
                &promoted->address, &handler);
    dialer_start(&repair_source->dialer);
    io_soon(links->io, &repair_source->pump);
}

void repair_source_stop(struct repair_source *repair_source)
{
    stream_sender_cancel(&repair_source->sender);
    dialer_stop(&repair_source->dialer);
    io_task_cancel(&repair_source->pump);
    repair_source->stream->watcher = NULL;
}
