#include "logging/supply.h"

#include "logging/owner.h"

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

    if ((donor->must_seal && !stream_seal(stream)) || !donor->is_asked || donor->has_ended)
        return;
    /* The logged layer must not gain anything while it is sent. */
    if (stream->is_cutting && !stream->is_held)
        return;
    if (!donor->has_begun) {
        donor->has_begun = true;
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
    donor->has_ended = true;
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
    container_of(dialer, struct donor, dialer)->is_asked = true;
    return message->type == MESSAGE_REPAIR_REQUEST ? VERDICT_TAKEN : VERDICT_INVALID;
}

static void donor_down(struct dialer *dialer, bool was_up)
{
    struct donor *donor = container_of(dialer, struct donor, dialer);

    (void)was_up;
    fill_cancel(&donor->fill);
    donor->is_asked = donor->has_begun = donor->has_ended = false;
}

void donor_start(struct donor *donor, struct stream *stream, const struct roster *roster,
                 struct link_pool *links, const struct hello *self, const struct conf_node *heir)
{
    static const struct dialer_handler handler = {donor_up, donor_message, donor_down, donor_wake};

    *donor = (struct donor){.stream = stream, .heir_epoch = roster->epoch, .pump.run = donor_pump};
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
    donor->stream = NULL;
}

/* Numbers above the seal are the heir's own, for what it was supplied with before. */
static bool fills(const struct owner *heir, const struct record *record,
                  const struct extent *extent)
{
    return extent->kind == RECORD_GAP && (record->sequence >= extent->sequence ||
                                          extent->sequence > heir->roster.sealed_sequence);
}

/* What has been written is no gap any more, so a record that had to wait can be taken again. */
static enum verdict take_record(struct owner *heir, const struct record_message *message)
{
    enum verdict verdict = VERDICT_TAKEN;
    struct record record = message->record;

    if (record.kind == RECORD_RELEASE)
        return VERDICT_INVALID;
    if (record.kind == RECORD_GAP)
        return VERDICT_TAKEN;
    for (uint64_t at = record.offset, end; at < record.offset + record.length; at = end) {
        const struct extent *extent;

        end = record.offset + record.length;
        extent = stream_find(heir->stream, at, &end);
        if (!extent || !fills(heir, &record, extent))
            continue;
        if (heir->mirror.state != MIRROR_IDLE || !owner_has_credit(heir)) {
            verdict = VERDICT_LATER;
            break;
        }
        if (!record.page)
            record.page =
                payload_to_page(message->data, record.offset, heir->context->destage->pages);
        owner_write(heir, (struct record){record.kind, 0, at, (uint32_t)(end - at), record.page});
    }
    page_drop(record.page);
    return verdict;
}

static enum verdict supply_message(struct link *link, const struct message *message)
{
    struct owner *heir = link->owner;
    uint64_t vouched;

    if (!heir->supply.is_running)
        return VERDICT_INVALID;
    if (message->type == MESSAGE_RECORD)
        return take_record(heir, &message->record);
    if (message->type != MESSAGE_REPAIR_DONE)
        return VERDICT_INVALID;
    vouched = min_u64(message->repair_done.logged_sequence, heir->roster.sealed_sequence);
    heir->supply.is_running = false;
    if (heir->supply.damage_count == heir->stream->damage_count)
        owner_void_gaps(heir, max_u64(vouched, heir->void_gaps_sequence));
    return VERDICT_TAKEN;
}

static void supply_closed(struct link *link)
{
    ((struct owner *)link->owner)->supply = (struct supply){0};
}

void supply_attach(struct owner *heir, struct link *link)
{
    static const struct link_handler handler = {.message = supply_message, .closed = supply_closed};

    link_close(heir->supply.link);
    heir->supply = (struct supply){.link = link};
    link->handler = &handler;
    link->owner = heir;
    supply_review(heir);
}

void supply_review(struct owner *heir)
{
    struct supply *supply = &heir->supply;

    if (!supply->link)
        return;
    link_resume(supply->link);
    /* A gap that is newer than the request may have missed its data. The donor starts over. */
    if (supply->has_asked && supply->damage_count != heir->stream->damage_count)
        link_break(supply->link);
    if (supply->has_asked || heir->stream->logged.gap_count == 0)
        return;
    *supply = (struct supply){supply->link, true, true, heir->stream->damage_count};
    link_send(supply->link, EMPTY_MESSAGE(MESSAGE_REPAIR_REQUEST));
}
