#include "client/cache/disk/disk_cache.h"

#include "base/units.h"

enum {
    PARK_QUERIES_MS = 500,
    PARK_STALL_MS = 2000,
    CHECKSUM_RAM_DIVISOR = 16, /* of `cache` */
    SAVE_FAILURE_MS = 1000,    /* a checkpoint that has failed is not awaited again so soon */
};

#define EACH_DISK_VOLUME(at, cache)                                                                \
    LIST_EACH (at, &(cache)->contents.chunks.volumes, struct disk_volume, cached.link)

static void enter(struct disk_cache *cache, enum disk_cache_state state)
{
    cache->state = state;
    cache->is_loaded = state == DISK_CACHE_READY;
    EACH_DISK_VOLUME (volume, cache)
        disk_volume_note_loading(volume);
}

static void opened(struct cache_opener *opener)
{
    struct disk_cache *cache = container_of(opener, struct disk_cache, opener);

    enter(cache, DISK_CACHE_LOADING);
    cache_contents_reset(&cache->contents, &opener->layout);
    cache_loader_start(&cache->loader, &opener->header);
}

uint64_t disk_cache_capacity_bytes(const struct disk_cache *cache)
{
    return (uint64_t)cache->contents.layout.segment_count * CACHE_SEGMENT_SLOTS * BLOCK_BYTES;
}

static void loaded(struct cache_loader *loader)
{
    struct disk_cache *cache = container_of(loader, struct disk_cache, loader);

    cache_writer_start(&cache->writer);
    cache_saver_start(&cache->saver, &loader->header, loader->has_rolled_forward);
    enter(cache, DISK_CACHE_READY);
    diag(cache->device.io, DIAG_INFO, "the disk cache %s is ready, with %s of %s in use",
         cache->device.path, size_text(cache->contents.chunks.block_count * BLOCK_BYTES).text,
         size_text(disk_cache_capacity_bytes(cache)).text);
}

/* The path may lead to a new disk by now. If it is the same, its index is loaded again. */
static void reopen_if_dead(struct io_task *task)
{
    struct disk_cache *cache = container_of(task, struct disk_cache, review);

    if (cache->state != DISK_CACHE_READY || !cache_device_is_dead(&cache->device) ||
        !cache_device_is_idle(&cache->device))
        return;
    cache_saver_stop(&cache->saver);
    enter(cache, DISK_CACHE_OPENING);
    cache_reader_give_up(&cache->reader);
    cache_opener_start(&cache->opener);
}

static void stalled(void *user)
{
    cache_reader_give_up(user);
}

static size_t checksum_table_entries(const struct conf *conf, const struct conf_node *node)
{
    uint64_t count = node->cache_bytes / CHECKSUM_RAM_DIVISOR / sizeof(struct segment_checksums);

    if (node->disk_cache_bytes)
        count = min_u64(count, node->disk_cache_bytes / CACHE_SEGMENT_BYTES);
    return min_u64(count, conf->limits.checksum_segments);
}

uint64_t disk_cache_ram_pages(const struct disk_cache *cache)
{
    return cache ? cache->contents.checksums.count * sizeof(struct segment_checksums) / BLOCK_BYTES
                 : 0;
}

struct disk_cache *disk_cache_start(struct io *io, const struct conf *conf,
                                    const struct conf_node *node, struct store_driver *driver,
                                    struct page_pool *pages, struct counters *counters)
{
    struct disk_cache *cache;
    uint8_t *buffer;

    if (!node->disk_cache[0])
        return NULL;
    cache = io_allocate(io, sizeof *cache);
    /* The opener, the loader and the saver never run at the same time. */
    buffer = io_reserve(io, CACHE_SEGMENT_BYTES);
    cache->conf = conf;
    cache->review.run = reopen_if_dead;
    cache_device_init(&cache->device, io, node->disk_cache, conf->lease_ms, counters);
    cache_contents_init(&cache->contents, io, &conf->limits);
    checksum_table_init(&cache->contents.checksums, io, checksum_table_entries(conf, node));
    cache->eviction.contents = &cache->contents;
    cache_writer_init(&cache->writer, &cache->eviction, &cache->device);
    cache_reader_init(&cache->reader, &cache->writer, pages);
    cache_opener_init(&cache->opener, node, driver, &cache->device, buffer);
    cache_loader_init(&cache->loader, &cache->contents, &cache->device, buffer);
    cache_saver_init(&cache->saver, &cache->writer, buffer);
    cache->device.stalled = stalled;
    cache->device.user = &cache->reader;
    cache->device.watcher = &cache->review;
    cache->contents.watcher = &cache->saver.review;
    cache->opener.done = opened;
    cache->loader.done = loaded;
    cache_opener_start(&cache->opener);
    return cache;
}

struct disk_volume *disk_cache_add_volume(struct disk_cache *cache, const struct conf_volume *conf,
                                          struct session *session, const struct ranges *leased,
                                          const struct volume_info *info)
{
    struct disk_volume *volume;

    if (!cache || !conf->use_disk_cache)
        return NULL;
    volume = io_allocate(cache->device.io, sizeof *volume);
    volume->validator = (struct cache_validator){.reader = &cache->reader,
                                                 .is_loaded = &cache->is_loaded,
                                                 .session = session,
                                                 .leased = leased,
                                                 .info = info};
    disk_volume_init(volume, conf->name, cache->conf->cooperation != COOPERATION_NONE);
    return volume;
}

bool disk_cache_save(struct disk_cache *cache, uint64_t change_count)
{
    return cache->is_loaded && cache_saver_catch_up(&cache->saver, change_count);
}

bool disk_cache_is_unwritable(const struct disk_cache *cache, struct failure *warning)
{
    enum cache_trouble trouble = cache_device_check(&cache->device, warning);

    return trouble >= (cache->is_loaded ? CACHE_HUNG : CACHE_FAILING) ||
           !cache_device_takes_writes(&cache->device) ||
           (cache->saver.has_failed &&
            io_now_ms(cache->device.io) < cache->saver.saved_ms + SAVE_FAILURE_MS);
}

bool disk_cache_park(struct disk_cache *cache)
{
    uint64_t now_ms = io_now_ms(cache->device.io);
    struct failure warning;
    bool is_checked = true;

    if (cache->park_ms == 0)
        cache->park_ms = now_ms;
    if (!cache->is_loaded || disk_cache_is_unwritable(cache, &warning) ||
        now_ms >= max_u64(cache->park_ms, cache->device.progress_ms) + PARK_STALL_MS)
        return true;
    if (cache->parked_changes == 0) {
        EACH_DISK_VOLUME (volume, cache)
            is_checked &= cache_validator_catch_up(&volume->validator);
        if ((!is_checked && now_ms < cache->park_ms + PARK_QUERIES_MS) ||
            !cache_writer_flush(&cache->writer))
            return false;
        cache->parked_changes = cache->contents.change_count;
    }
    return disk_cache_save(cache, cache->parked_changes);
}

void disk_cache_report(const struct disk_cache *cache, struct node_status *status)
{
    struct failure warning;
    enum cache_trouble trouble;

    if (!cache)
        return;
    trouble = cache_device_check(&cache->device, &warning);
    if (trouble != CACHE_OK)
        status_add_warning(status, "%s", warning.text);
    status->disk_cache_state =
        trouble == CACHE_OK && !cache->is_loaded ? "loading" : cache_trouble_names[trouble];
    if (cache->state == DISK_CACHE_OPENING)
        return;
    status->disk_cache_used_bytes = cache->contents.chunks.block_count * BLOCK_BYTES;
    status->disk_cache_capacity_bytes = disk_cache_capacity_bytes(cache);
}
