#include "client/coop/peer_disk_reads.h"

enum {
    READS_MAX = 256,
    LINK_READS_MAX = 64,
};

struct peer_disk_read {
    struct cache_read read;
    struct peer_disk_reads *reads;
    struct list link;
    uint64_t lookup_id;
    struct page *page;
};

static void release(struct peer_disk_read *read)
{
    read->reads->count--;
    list_remove(&read->link);
    pool_give(read->reads->pool, read);
}

static void was_read(struct cache_read *ended)
{
    struct peer_disk_read *read = container_of(ended, struct peer_disk_read, read);
    struct link *link = read->reads->link;

    if (read->page)
        link_send(link, MESSAGE(found, .lookup_id = read->lookup_id,
                                .data = payload_in_page(read->page, 0, BLOCK_BYTES)));
    else
        link_send(link, MESSAGE(missed, .lookup_id = read->lookup_id));
    page_drop(read->page);
    release(read);
    link_resume(link);
}

enum handler_result peer_disk_reads_start(struct peer_disk_reads *reads, struct disk_volume *volume,
                                          const struct disk_lookup_message *lookup)
{
    struct peer_disk_read *read =
        volume && reads->count < LINK_READS_MAX ? pool_try(reads->pool) : NULL;

    if (!read && volume && reads->count > 0)
        return HANDLER_LATER;
    if (!read) {
        link_send(reads->link, MESSAGE(missed, .lookup_id = lookup->lookup_id));
        return HANDLER_DONE;
    }
    read->read = (struct cache_read){.done = was_read,
                                     .first_block = lookup->offset / BLOCK_BYTES,
                                     .wanted = 1,
                                     .pages = &read->page,
                                     .newest_mark = lookup->newest_mark};
    read->reads = reads;
    read->lookup_id = lookup->lookup_id;
    list_append(&reads->all, &read->link);
    reads->count++;
    disk_volume_read_for_peer(volume, lookup->map_id, &read->read);
    return HANDLER_DONE;
}

void peer_disk_reads_cancel(struct peer_disk_reads *reads)
{
    while (reads->count > 0) {
        struct peer_disk_read *read = container_of(reads->all.next, struct peer_disk_read, link);

        cache_read_cancel(&read->read);
        release(read);
    }
}

void peer_disk_reads_init(struct peer_disk_reads *reads, struct pool *pool, struct link *link)
{
    *reads = (struct peer_disk_reads){.pool = pool, .link = link};
    list_init(&reads->all);
}

void peer_disk_reads_init_pool(struct pool *pool, struct io *io)
{
    pool_init(pool, io, sizeof(struct peer_disk_read), READS_MAX);
}
