#include "nbdsrv/volume.h"

#include "base/units.h"

static void export_submit(struct nbd_export *export, struct op *op)
{
    leases_submit(&container_of(export, struct server_volume, export)->leases, op, NULL, 0);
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

    /* On the control link, the recall that makes them wrong comes after them. */
    directory_send_hints(&reads->shared->directory, reads->key, leases, member, range,
                         member->control, 0);
}

static void store_changing(struct store *store, struct range range)
{
    reads_forget(&container_of(store, struct server_volume, store)->reads, range);
}

void server_volume_connect(struct server_volume *volume, struct nbd_server *nbd,
                           const char *export_name)
{
    volume->nbd = nbd;
    volume->leases.run = run;
    volume->leases.wants_hints = send_hints;
    volume->store.changing = store_changing;
    volume->export = (struct nbd_export){
        .name = export_name,
        .read_only = volume->conf->read_only,
        .allow = &volume->conf->allow,
        .submit = export_submit,
    };
    nbd_server_add(nbd, &volume->export);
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
    nbd_server_set_size(volume->nbd, &volume->export, size);
}
