#include "nbdsrv/volume.h"

#include "base/units.h"
#include "nbdsrv/server_context.h"

static void export_submit(struct nbd_export *export, struct op *op)
{
    leases_submit(&container_of(export, struct server_volume, export)->leases, op, NULL, 0);
}

static void export_closed(struct nbd_export *export)
{
    one_writer_note_close(&container_of(export, struct server_volume, export)->one_writer);
}

static enum write_verdict judge_write(struct leases *leases, const struct member *member)
{
    return one_writer_judge(&container_of(leases, struct server_volume, leases)->one_writer,
                            member);
}

static void run(struct leases *leases, struct op *op)
{
    struct server_volume *volume = container_of(leases, struct server_volume, leases);

    if (op->kind == OP_READ)
        reads_submit(&volume->reads, op, NULL);
    else
        store_submit(&volume->store, op);
}

static void send_hints(struct leases *leases, struct member *member, struct range range)
{
    struct volume_reads *reads = &container_of(leases, struct server_volume, leases)->reads;

    /* Use the control link, so that a recall that invalidates the hints arrives after them. */
    directory_send_hints(&reads->shared->directory, reads->key, leases, member, range,
                         member->control, 0);
}

static void store_changing(struct store *store, struct range range)
{
    struct server_volume *volume = container_of(store, struct server_volume, store);

    reads_forget(&volume->reads, range);
    store_monitor_note_change(&volume->monitor, range);
}

static struct change_ticket record_change(struct store *store, struct range range)
{
    return change_map_record(&container_of(store, struct server_volume, store)->changes, range);
}

static void store_was_reset(struct store *store)
{
    struct server_volume *volume = container_of(store, struct server_volume, store);

    io_soon(store->io, &volume->monitor.review);
    if (volume->conf->backing_kind == BACKING_NBD && !volume->conf->exclusive_backing)
        change_map_retire(&volume->changes, "its backing store may have been restarted with other "
                                            "data; see `exclusive_backing`");
}

static void map_retired(struct change_map *map)
{
    struct server_volume *volume = container_of(map, struct server_volume, changes);
    struct members *members = volume->leases.members;

    for (struct member *at = members->all; at < members->all + members_count(members); at++) {
        if (at->control && link_knows(at->control, MESSAGE_MAP_RETIRED))
            member_send(at, MESSAGE(map_retired, .volume_id = volume->info.id));
    }
}

static void store_answered(struct store *store, const struct op *op, int result)
{
    struct server_volume *volume = container_of(store, struct server_volume, store);

    store_monitor_note_result(&volume->monitor, op, result);
    if (op_changes_data(op))
        leases_note_write(&volume->leases, op_blocks(op), result);
}

void server_volume_init(struct server_volume *volume, struct server_context *context,
                        struct members *members, const struct conf_volume *conf,
                        struct backing *backing)
{
    volume->conf = conf;
    volume->nbd = context->nbd;
    store_init(&volume->store, context->io, backing, &context->pages, &context->store_budget,
               conf->name, VOLUME_OPS_MAX, context->conf->io_timeout_ms);
    text_copy(volume->backing, sizeof volume->backing, conf->backing_as_written);
    store_monitor_init(&volume->monitor, &volume->store, conf, context->conf->lease_ms);
    for (size_t i = 0; i < DATA_LINK_KINDS; i++)
        admission_init(&volume->admissions[i], context->io, &context->data.admissions[i],
                       context->conf->member_capacity);
    open_tracker_init(&volume->open_tracker, members);
    leases_init(&volume->leases, members, &volume->store, VOLUME_OPS_MAX);
    one_writer_init(
        &volume->one_writer, conf, &volume->leases,
        export_users_of(context->io, volume->nbd, &volume->export, context->conf->io_timeout_ms));
    change_map_init(&volume->changes, context->conf, conf, &volume->info, &volume->store);
    volume_reads_init(&volume->reads, &context->reads, &volume->store, &volume->changes);
    volume->changes.retired = map_retired;
    volume->drain_flush.store = &volume->store;
    volume->leases.run = run;
    volume->leases.judge_write = judge_write;
    volume->leases.wants_hints = send_hints;
    volume->store.changing = store_changing;
    volume->store.answered = store_answered;
    volume->store.record_change = record_change;
    volume->store.was_reset = store_was_reset;
    volume->export = (struct nbd_export){
        .name = server_context_has_cluster(context) ? conf->name : NULL,
        .read_only = volume->conf->read_only,
        .allow = &volume->conf->allow,
        .submit = export_submit,
        .closed = export_closed,
    };
    nbd_server_add(volume->nbd, &volume->export, conf->limits);
}

void server_volume_identify(struct server_volume *volume, struct volume_info info)
{
    volume->info = info;
    text_copy(volume->info.name, NAME_BYTES, volume->conf->name);
    volume->wanted_size = info.size;
    volume->open_tracker.volume_id = volume->leases.volume_id = info.id;
    volume->store.is_abandoned = false;
}

void server_volume_announce(struct server_volume *volume, uint64_t size)
{
    if (size > volume->info.size) {
        diag(volume->store.io, DIAG_INFO, "volume %s has grown from %s to %s", volume->info.name,
             size_text(volume->info.size).text, size_text(size).text);
        reads_forget(&volume->reads,
                     (struct range){round_down(volume->info.size, BLOCK_BYTES), RANGE_ALL.end});
    }
    volume->info.size = volume->leases.size = volume->reads.size = size;
    volume->is_announced = true;
    change_map_follow_size(&volume->changes);
    nbd_server_set_size(volume->nbd, &volume->export, size);
}

void server_volume_begin_save(struct server_volume *volume)
{
    volume->saving_size = volume->wanted_size;
    volume->is_saving = true;
    one_writer_begin_save(&volume->one_writer);
}

void server_volume_note_loss(struct server_volume *volume, uint64_t count, uint64_t stream_id,
                             const char *writer)
{
    /* A destage whose flush has failed is no longer repeated. */
    volume->store.has_unstored_pages |= volume->store.has_failed_flush;
    volume->info.loss_count += count;
    volume->info.lost_stream_id = stream_id;
    text_copy(volume->info.lost_writer, NAME_BYTES, writer);
}

void server_volume_drop_caches(struct server_volume *volume, const char *reason)
{
    reads_forget(&volume->reads, RANGE_ALL);
    change_map_retire(&volume->changes, reason);
}

void server_volume_withdraw(struct server_volume *volume)
{
    volume->is_announced = volume->is_saving = false;
    volume->store.is_abandoned = true;
    nbd_server_withdraw(volume->nbd, &volume->export, NULL);
    nbd_server_disconnect(volume->nbd, &volume->export);
    store_monitor_forget(&volume->monitor);
    leases_refuse_all(&volume->leases);
    reads_forget(&volume->reads, RANGE_ALL);
}
