#include "nbdsrv/data/disk_holders.h"

void disk_holders_forget(struct disk_holders *holders, const struct member *member)
{
    for (size_t i = 0; holders->all && i < DISK_HOLDERS_KEPT; i++) {
        if (holders->all[i].member == member)
            holders->all[i].member = NULL;
    }
}

void disk_holders_take_report(struct disk_holders *holders, const struct member *member,
                              const struct disk_chunks_message *report)
{
    size_t gap = 0;

    disk_holders_forget(holders, member);
    if (bytes_are_zero(&report->chunks, sizeof report->chunks))
        return;
    if (!holders->all)
        holders->all = io_allocate(member->members->io, DISK_HOLDERS_KEPT * sizeof *holders->all);
    while (gap < DISK_HOLDERS_KEPT - 1 && holders->all[gap].member)
        gap++;
    memmove(holders->all + 1, holders->all, gap * sizeof *holders->all);
    holders->all[0] = (struct disk_holder){member, report->map_id, report->chunks};
}

bool disk_holders_find(const struct disk_holders *holders, uint64_t map_id, uint64_t chunk,
                       const struct member *reader, uint16_t ids[DISK_HOLDERS_MAX])
{
    size_t count = 0;

    memset(ids, 0, DISK_HOLDERS_MAX * sizeof *ids);
    for (size_t i = 0; holders->all && i < DISK_HOLDERS_KEPT && count < DISK_HOLDERS_MAX; i++) {
        const struct disk_holder *holder = &holders->all[i];
        const struct member *member = holder->member;

        if (member && member != reader && member->is_synced && !member->is_suspect &&
            holder->map_id == map_id && bitmap_has(holder->chunks.bits, chunk % CHUNK_SET_BITS))
            ids[count++] = (uint16_t)member->index;
    }
    return count > 0;
}
