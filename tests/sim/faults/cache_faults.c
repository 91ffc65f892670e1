/* Faults of disk caches and change maps. Those of a cache disk excuse nothing. */
#include "tests/sim/faults/faults.h"
#include "tests/sim/faults/swaps.h"

#include <stdio.h>

/* Cache disks. */

static size_t any_client(struct episode *episode)
{
    return sim_below(episode->sim, episode->world->conf.client_count);
}

static void maybe_restart(struct episode *episode, size_t node)
{
    if (sim_chance(episode->sim, 50))
        return;
    episode_crash(episode, node, sim_chance(episode->sim, 30));
    world_start(episode->world, node);
}

static void make_sick(struct episode *episode, struct sim_disk *cache)
{
    uint64_t kind = sim_below(episode->sim, 5);

    if (kind < 2)
        faults_make_fail(episode->sim, cache);
    else if (kind < 4)
        faults_make_stall(episode->sim, cache);
    else
        disk_refuse_some_writes(cache);
}

/* Flips bits, and moves whole blocks. */
static void damage(struct sim *sim, struct sim_disk *disk)
{
    sim_say(sim, "damage %s", disk->path);
    for (uint64_t count = (uint64_t)1 << sim_below(sim, 9); count > 0; count--)
        disk_flip_bit(disk, sim_below(sim, disk->size));
    for (uint64_t count = sim_below(sim, 3); count > 0; count--) {
        uint64_t from = round_down(sim_below(sim, disk->size), BLOCK_BYTES);
        uint64_t to = round_down(sim_below(sim, disk->size), BLOCK_BYTES);
        uint8_t block[BLOCK_BYTES];

        disk_read(disk, block, from, sizeof block);
        disk_write(disk, block, to, sizeof block);
    }
}

/* Copies that share of the blocks in place, as `cp` or a disk that loses writes would. */
static void overwrite(struct sim_disk *disk, const struct sim_disk *source, uint64_t percent)
{
    struct sim *sim = disk->host->sim;

    sim_say(sim, "%s gets %u%% of the blocks of %s", disk->path, (unsigned)percent, source->path);
    for (uint64_t at = 0; at < min_u64(disk->size, source->size); at += BLOCK_BYTES) {
        if (percent == 100 || sim_chance(sim, percent))
            disk_write(disk, disk_block(source, at / BLOCK_BYTES)->bytes, at, BLOCK_BYTES);
    }
}

static struct sim_disk *old_copy_of(const struct sim_disk *disk, char path[80])
{
    snprintf(path, 80, "old/%s", disk->path);
    return disk_find(disk->host->sim, path);
}

static void take_copy(struct sim_disk *disk)
{
    char path[80];
    struct sim_disk *old = disk ? old_copy_of(disk, path) : NULL;

    if (!disk || (old && sim_chance(disk->host->sim, 70)))
        return;
    if (old)
        disk_remove(old);
    swap_copy(disk, path);
}

void faults_copy_caches(struct episode *episode)
{
    struct world *world = episode->world;

    take_copy(world_disk_cache(world, any_client(episode)));
    take_copy(world_disk_cache(world, any_client(episode)));
    take_copy(world_change_map(world, 0));
}

static void fault_of_cache_disk(struct episode *episode)
{
    struct world *world = episode->world;
    struct sim *sim = episode->sim;
    size_t node = any_client(episode);
    struct sim_disk *cache = world_disk_cache(world, node);
    const struct sim_disk *other = world_disk_cache(world, any_client(episode));
    uint64_t kind = sim_below(sim, 10);
    char path[80];

    if (!cache)
        return;
    world->nodes[node].has_had_cache_fault = true;
    if (kind < 3)
        make_sick(episode, cache);
    else if (kind < 5)
        damage(sim, cache);
    else if (kind < 9 && old_copy_of(cache, path))
        overwrite(cache, old_copy_of(cache, path), kind < 7 ? 100 : 5 + sim_below(sim, 90));
    else if (other && other != cache)
        overwrite(cache, other, 100);
    maybe_restart(episode, node);
}

/* Change maps. */

static void fault_of_change_map(struct episode *episode)
{
    struct world *world = episode->world;
    struct sim *sim = episode->sim;
    size_t volume = sim_chance(sim, 60) ? 0 : sim_below(sim, world->conf.volume_count);
    size_t server = world_server_of(world, volume);
    struct sim_disk *map = world_change_map(world, volume);
    uint64_t kind = sim_below(sim, 4);
    char path[80];

    if (!map)
        return;
    if (kind < 2) {
        episode_note_delay(episode, 1U << volume);
        make_sick(episode, map);
        return;
    }
    episode_crash(episode, server, false);
    /* With `exclusive_backing`, the guarantees do not cover every old copy. */
    if (kind == 2 && old_copy_of(map, path) && !world->conf.volumes[volume].exclusive_backing)
        overwrite(map, old_copy_of(map, path), 100);
    else
        disk_flip_bit(map, sim_below(sim, (uint64_t)2 * BLOCK_BYTES));
    world_start(world, server);
}

/* Commands. The operator does not wait long for them. */

static void run_cache_command(struct episode *episode)
{
    struct world *world = episode->world;
    bool is_warm = sim_chance(episode->sim, 50);
    const struct conf_node *node =
        world_conf_node(world, is_warm ? any_client(episode) : faults_any_node(episode));
    struct query query;

    sim_say(episode->sim, "cache %s at %s", is_warm ? "warm" : "drop", node->name);
    /* A volume's unused part has no simulated blocks to read. */
    if (is_warm && world->sim.origin > 0)
        return;
    query_start(&query, &world->admin, node, is_warm ? MESSAGE_CACHE_WARM : MESSAGE_CACHE_DROP,
                "v0");
    admin_client_wait(&world->admin, &query, 1, sim_below(episode->sim, 300));
    query_free(&query);
}

void fault_of_caches(struct episode *episode)
{
    uint64_t kind = sim_below(episode->sim, 10);

    if (kind < 7)
        fault_of_cache_disk(episode);
    else if (kind < 9)
        fault_of_change_map(episode);
    else
        run_cache_command(episode);
}
