#include "nbdsrv/volume.h"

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

    directory_send_hints(&reads->shared->directory, reads->key, leases, member, range);
}

static void store_changing(struct store *store, struct range range)
{
    reads_forget(&container_of(store, struct server_volume, store)->reads, range);
}

void server_volume_connect(struct server_volume *volume, const char *export_name)
{
    volume->leases.run = run;
    volume->leases.wants_hints = send_hints;
    volume->store.changing = store_changing;
    volume->export = (struct nbd_export){
        .name = export_name,
        .read_only = volume->conf->read_only,
        .allow = volume->conf->allow,
        .size_is_known = true,
        .size = volume->info.size,
        .submit = export_submit,
    };
}
