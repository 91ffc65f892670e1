#include "logging/wal/collector.h"

#include "logging/wal/log_user.h"

enum {
    MOVES_MAX = 4096
};

void collector_init(struct collector *collector, struct ring *ring, struct io_task *watcher)
{
    *collector = (struct collector){.ring = ring, .watcher = watcher};
    list_init(&collector->reads);
}

static struct page **page_for(struct collector *collector, uint32_t block)
{
    uint64_t blocks = collector->ring->blocks;

    return &collector->pages[(block + blocks - collector->start % blocks) % blocks];
}

static void block_read(struct ring_read *read, int result)
{
    struct collector *collector = read->reader;

    if (result == 0)
        *page_for(collector, read->block) = page_hold(read->record.page);
    if (list_is_empty(&collector->reads))
        io_soon(collector->ring->io, collector->watcher);
}

/* Returns whether any live block is not in RAM yet. With `reads`, starts a read for each. */
static bool find_missing(struct collector *collector, bool reads)
{
    struct ring *ring = collector->ring;
    bool is_asked[RING_STEP_BLOCKS_MAX] = {false}, has_missing = false;

    for (uint64_t at = max_u64(collector->start, ring->tail); at < collector->end;
         at += SEGMENT_BLOCKS) {
        LIST_EACH (extent, &ring_segment(ring, at)->extents, struct extent, place) {
            struct page **page = page_for(collector, extent->block);

            if (extent->kind != RECORD_DATA || *page || is_asked[page - collector->pages])
                continue;
            has_missing = is_asked[page - collector->pages] = true;
            if (reads)
                ring_read(ring, extent, &collector->reads, block_read, collector);
        }
    }
    return has_missing;
}

void collector_load(struct collector *collector)
{
    struct ring *ring = collector->ring;

    if (!collector->is_loaded &&
        ring->tail + ring->blocks - ring->head < ring->plan.collect_below) {
        collector->is_loaded = true;
        collector->start = ring->tail;
        collector->end = ring->tail + ring->plan.step_blocks;
    }
    if (collector->is_loaded && list_is_empty(&collector->reads))
        find_missing(collector, true);
}

void collector_move(struct extent *extent, struct commit *commit, struct list *moved)
{
    commit_add_extent(commit, extent, extent->user->replica_id);
    list_move(moved, &extent->place);
}

/* Stops at the first extent that does not fit, because moving later ones would free nothing. */
static void copy_live(struct collector *collector, struct commit *commit, struct list *moved)
{
    struct ring *ring = collector->ring;

    for (uint64_t at = max_u64(collector->start, ring->tail); at < collector->end;
         at += SEGMENT_BLOCKS) {
        LIST_EACH (extent, &ring_segment(ring, at)->extents, struct extent, place) {
            struct page *page =
                extent->kind == RECORD_DATA ? *page_for(collector, extent->block) : NULL;

            /* Leave enough room to reach the start of a segment, which frees more space. */
            if (commit->entry_count == MOVES_MAX ||
                !commit_has_room(commit, 1, 1, SEGMENT_BLOCKS + 1))
                return;
            extent->page = page_hold(page);
            collector_move(extent, commit, moved);
        }
    }
}

void collector_copy(struct collector *collector, struct commit *commit, struct list *moved)
{
    if (!collector->is_loaded || !list_is_empty(&collector->reads) ||
        find_missing(collector, false))
        return;
    copy_live(collector, commit, moved);
    for (size_t i = 0; i < RING_STEP_BLOCKS_MAX; i++) {
        page_drop(collector->pages[i]);
        collector->pages[i] = NULL;
    }
    collector->is_loaded = false;
}
