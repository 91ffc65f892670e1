/* Each random draw has its own statement, because C does not specify the order of evaluation within
 * an initialiser. */
#include "tests/sim/random_cluster.h"

#include "tests/sim/machine/disk.h"
#include "tests/sim/users/user.h"

#define ONE_OF(sim, ...)                                                                           \
    ((const uint64_t[]){__VA_ARGS__})[sim_below(sim, COUNT_OF(((const uint64_t[]){__VA_ARGS__})))]

/* The cluster. */

static struct mode any_mode(struct sim *sim, bool has_standby)
{
    static const enum logging_mode loggings[] = {LOGGING_PEER, LOGGING_PEER, LOGGING_CLIENT,
                                                 LOGGING_CLIENT, LOGGING_SERVER};
    struct mode mode = {.protection = PROTECTION_MIRROR};

    mode.logging = loggings[sim_below(sim, COUNT_OF(loggings) - has_standby)];
    mode.flush = sim_chance(sim, 65) ? FLUSH_DISK : FLUSH_MEMORY;
    if (mode.logging == LOGGING_CLIENT && sim_chance(sim, 60))
        mode.protection = sim_chance(sim, 25) ? PROTECTION_NONE : PROTECTION_PARITY;
    return mode;
}

void draw_modes(struct world *world)
{
    struct sim *sim = &world->sim;
    struct mode mode = any_mode(sim, false);
    bool do_differ = sim_chance(sim, 50);

    EACH_BIT (i, world_all_volumes(world)) {
        if (do_differ || (mode.logging == LOGGING_SERVER && world_has_standby(world, i)))
            mode = any_mode(sim, world_has_standby(world, i));
        world_set_mode(world, i, mode);
    }
}

void draw_limits(struct world *world, size_t volume)
{
    struct sim *sim = &world->sim;
    struct volume_limits *limits = &world->conf.volumes[volume].limits;

    limits->iops = (unsigned)ONE_OF(sim, 0, 0, 30, 100, 400);
    limits->bytes = ONE_OF(sim, 0, 0, 300 * KIB, MIB, 4 * MIB);
    sim_say(sim, "v%zu: %s", volume, volume_limits_text(*limits).text);
}

static void place_volumes(struct sim *sim, struct world_options *options)
{
    bool has_ceph = sim_chance(sim, 30);

    options->has_second_server = sim_chance(sim, has_ceph ? 85 : 15);
    for (size_t i = 0; i < options->volume_count; i++) {
        struct world_placement *placement = &options->placements[i];

        placement->is_on_ceph = has_ceph && i < 3 && sim_chance(sim, 80);
        placement->is_at_second = options->has_second_server && sim_chance(sim, 50);
        placement->has_standby =
            options->has_second_server && placement->is_on_ceph && sim_chance(sim, 85);
    }
}

static struct world_options any_options(struct sim *sim)
{
    struct world_options options = {0};

    options.client_count = sim_chance(sim, 4) ? 5 + sim_below(sim, 4) : 2 + sim_below(sim, 5) / 2;
    options.has_contention = sim_chance(sim, 30);
    options.volume_count = options.has_contention || sim_chance(sim, 30) ? 2 : 1;
    if (sim_chance(sim, 8))
        options.volume_count = 3 + sim_below(sim, 10);
    place_volumes(sim, &options);
    options.cooperation = sim_chance(sim, 20)
                              ? COOPERATION_HINTS
                              : (enum cooperation)sim_below(sim, COOPERATION_SINGLE_COPY + 1);
    options.volume_bytes = 256 * KIB << 2 * sim_below(sim, options.volume_count > 2 ? 1 : 3);
    options.volume_bytes += CELL_BYTES * sim_below(sim, 3);
    /* Make byte offsets or block numbers exceed 32 bits within the used part. */
    options.origin = ONE_OF(sim, 0, 0, 4 * GIB - 64 * KIB, 4 * GIB * BLOCK_BYTES - 64 * KIB);
    options.cache_bytes = 256 * KIB << 2 * sim_below(sim, 3);
    options.log_bytes = (3200 + 900 * sim_below(sim, 2)) * KIB;
    options.log_interval_ms = ONE_OF(sim, 20, 300, 2000, 15000);
    options.io_timeout_ms = ONE_OF(sim, 1500, 4000, 100000, 100000);
    /* TLS is rare because it dominates the run time. It would also hide the write-throughs from the
     * history check. */
    options.has_tls = !options.has_contention && sim_chance(sim, 4);
    return options;
}

static void lower_limits(struct sim *sim, struct conf *conf)
{
    struct conf_limits *limits = &conf->limits;

    /* Force requests to be split, and reads to be streamed. */
    if (sim_chance(sim, 25))
        limits->request_percent = sim_below(sim, 2);
    if (sim_chance(sim, 30))
        limits->data_percent = ONE_OF(sim, 0, 2, 8);
    /* A slow store that gets one op at a time can need this long to serve each client once. */
    if (limits->data_percent == 0)
        conf->io_timeout_ms = max_u64(conf->io_timeout_ms, 4000);
    if (sim_chance(sim, 15))
        limits->destage_percent = ONE_OF(sim, 0, 2, 8);
    if (sim_chance(sim, 25))
        limits->lease_ranges = 3 + sim_below(sim, 6);
    if (sim_chance(sim, conf->volume_count > 2 ? 60 : 10))
        limits->node_streams = 1 + sim_below(sim, 4);
    if (sim_chance(sim, 8))
        limits->server_streams = 1 + sim_below(sim, 3);
    if (sim_chance(sim, 25))
        limits->directory_entries = 4 << sim_below(sim, 6);
    if (sim_chance(sim, 20))
        limits->log_reads = OP_PAGES_MAX + sim_below(sim, 8);
    /* These loads are too small to trigger the write bypass at its default thresholds. */
    if (sim_chance(sim, 25))
        conf->bypass = (struct conf_bypass){.write_bytes = 8 * KIB,
                                            .queue_bytes = 12 * KIB << sim_below(sim, 3)};
}

/* A small RAM cache sends more reads to the disk. A far offset gives the change map huge regions,
 * of which nearly all change. */
static void favour_disk_caches(struct sim *sim, struct world_options *options)
{
    options->disk_cache_bytes = ONE_OF(sim, 1536 * KIB, 2 * MIB, 6 * MIB);
    if (sim_chance(sim, 70))
        options->cache_bytes = 256 * KIB;
    if (sim_chance(sim, 60))
        options->origin = 0;
}

static void draw_disk_caches(struct world *world)
{
    struct sim *sim = &world->sim;
    struct conf_limits *limits = &world->conf.limits;

    limits->region_bytes = ONE_OF(sim, 4 * KIB, 4 * KIB, 16 * KIB, 64 * KIB);
    limits->chunk_bytes = limits->region_bytes * ONE_OF(sim, 4, 32, 1024);
    limits->map_regions = ONE_OF(sim, 64, 4096, 4096);
    if (sim_chance(sim, 20))
        limits->cache_chunks = 1 + sim_below(sim, 6);
    if (sim_chance(sim, 50))
        limits->checksum_segments = 1 + sim_below(sim, 4);
    for (size_t i = 0; i < world->conf.client_count; i++) {
        struct conf_node *client = world_conf_node(world, i);

        if (i > 0 && sim_chance(sim, 15))
            client->disk_cache[0] = '\0';
        else if (sim_chance(sim, 10))
            disk_new_device(world->nodes[i].host, client->disk_cache, CONF_DISK_CACHE_BYTES_MIN);
    }
    EACH_BIT (i, world_all_volumes(world)) {
        world->conf.volumes[i].exclusive_backing = sim_chance(sim, 70);
        world->conf.volumes[i].use_disk_cache = i == 0 || sim_chance(sim, 90);
    }
}

/* The users. */

static void add_user(struct world *world, size_t node, size_t volume)
{
    struct sim *sim = &world->sim;
    uint64_t size = world->oracles[0].size;
    struct user_profile profile = {.node = node, .volume = volume};

    if (world_is_server(world, node))
        profile.node = world_server_of(world, volume);
    profile.depth = (size_t)1 << sim_below(sim, world->conf.volume_count > 2 ? 3 : 5);
    profile.length = round_down(size >> (2 * (sim_below(sim, 6) % 4)), BLOCK_BYTES);
    profile.start = sim_chance(sim, 50) ? 0 : size - profile.length;
    profile.longest_bytes = ONE_OF(sim, 4096, 16384, 70000, 70000, 600000);
    profile.read_percent = 33 * sim_below(sim, 4);
    profile.flush_percent = sim_chance(sim, 70) ? sim_below(sim, 25) : 0;
    profile.zero_percent = 8 * sim_below(sim, 3);
    profile.fua_percent = 10 * sim_below(sim, 2);
    profile.overlaps = sim_chance(sim, 50);
    /* In so small a range, nearly every write overlaps one that is in flight. */
    if (profile.overlaps && sim_chance(sim, 40))
        profile.length = min_u64(profile.length, 24 * KIB);
    profile.is_aligned = sim_chance(sim, 30);
    profile.is_structured = sim_chance(sim, 50);
    profile.is_sequential = sim_chance(sim, 15);
    profile.flush_period =
        profile.read_percent == 0 && sim_chance(sim, 30) ? 1 + sim_below(sim, 3) : 0;
    user_add(world, &profile);
}

/* Parity stripes need writers on several hosts, whose blocks stay unlogged. */
static void add_parity_users(struct world *world)
{
    uint64_t length = round_down(world->oracles[0].size / world->conf.client_count, BLOCK_BYTES);

    for (size_t node = 0; node < world->conf.client_count; node++)
        user_add(world, &(struct user_profile){.node = node,
                                               .depth = 1,
                                               .start = node * length,
                                               .length = length,
                                               .longest_bytes = 10000,
                                               .flush_percent = 3});
}

/* These users' small writes go to the log. Their large writes bypass the log and overlap the small
 * ones. */
static void add_bypass_users(struct world *world)
{
    for (size_t node = 0; node < world->conf.client_count; node++)
        user_add(world, &(struct user_profile){.node = node,
                                               .depth = 8,
                                               .start = (node + 1) * 28 * KIB,
                                               .length = 28 * KIB,
                                               .longest_bytes = 20 * KIB,
                                               .is_large = true,
                                               .read_percent = 30,
                                               .overlaps = true});
}

static void add_contenders(struct world *world)
{
    struct sim *sim = &world->sim;
    struct user_profile profile = {.volume = world->contended_volume,
                                   .depth = 2,
                                   .longest_bytes = 70000,
                                   .read_percent = 60,
                                   .flush_percent = 5};

    profile.length = sim_chance(sim, 50) ? HISTORY_BYTES : 4 * BLOCK_BYTES;
    profile.fua_percent = 30 * sim_below(sim, 2);
    world->server_contends = sim_chance(sim, 50);
    for (profile.node = 0; profile.node < world->conf.client_count; profile.node++)
        user_add(world, &profile);
    profile.node = world_server_of(world, profile.volume);
    if (world->server_contends)
        user_add(world, &profile);
}

/* Adds one writer, and readers that poll its block and so use a lease up to its last moment. */
static void add_lease_probes(struct world *world)
{
    struct user_profile profile = {.depth = 1,
                                   .length = BLOCK_BYTES,
                                   .longest_bytes = BLOCK_BYTES,
                                   .is_aligned = true,
                                   .pause_ms = 700};

    profile.node = sim_chance(&world->sim, 50) ? world_server_of(world, 0)
                                               : sim_below(&world->sim, world->conf.client_count);
    user_add(world, &profile);
    profile.read_percent = 100;
    profile.pause_ms = 30;
    for (profile.node = 0; profile.node < world->conf.client_count; profile.node++)
        user_add(world, &profile);
}

/* Readers keep the disk caches full of blocks that a rare writer elsewhere makes stale. */
static void add_cache_users(struct world *world)
{
    struct sim *sim = &world->sim;
    struct user_profile profile = {.depth = 2, .longest_bytes = 70000, .read_percent = 97};

    profile.length = min_u64(round_down(world->oracles[0].size, BLOCK_BYTES), 512 * KIB);
    profile.flush_percent = 1;
    for (uint64_t count = 1 + sim_below(sim, 2); count > 0; count--) {
        profile.node = sim_below(sim, world->conf.client_count);
        user_add(world, &profile);
    }
    profile = (struct user_profile){
        .depth = 1, .length = profile.length, .longest_bytes = 9000, .pause_ms = 300};
    profile.node =
        sim_chance(sim, 50) ? world_server_of(world, 0) : sim_below(sim, world->conf.client_count);
    user_add(world, &profile);
}

/* Every host keeps trying to write. */
static void add_rivals(struct world *world)
{
    struct user_profile profile = {.depth = 2,
                                   .length = 64 * KIB,
                                   .longest_bytes = 20000,
                                   .read_percent = 30,
                                   .flush_percent = 5,
                                   .overlaps = true};

    for (profile.node = 0; profile.node < world->conf.client_count; profile.node++)
        user_add(world, &profile);
    profile.node = world_server_of(world, 0);
    if (sim_chance(&world->sim, 40))
        user_add(world, &profile);
}

static void add_users(struct world *world)
{
    struct sim *sim = &world->sim;
    size_t volume_count = min_u64(world->conf.volume_count, world->contended_volume);

    for (size_t count = volume_count + sim_below(sim, 4), i = 0; i < count; i++) {
        size_t node = i > 0 && sim_chance(sim, 15) ? world_server(world)
                                                   : sim_below(sim, world->conf.client_count);

        add_user(world, node, i < volume_count ? i : sim_below(sim, volume_count));
    }
    if (world->conf.volumes->mode.protection == PROTECTION_PARITY)
        add_parity_users(world);
    if (world->conf.bypass.burst_percent == 0 && sim_chance(sim, 40))
        add_bypass_users(world);
    if (world->contended_volume != SIZE_MAX)
        add_contenders(world);
    if (sim_chance(sim, 30))
        add_lease_probes(world);
    if (world->has_disk_caches && sim_chance(sim, 50))
        add_cache_users(world);
    if (world_has_one_writer(world))
        add_rivals(world);
}

/* A reload cannot make a server a keeper. A volume that is added later must therefore have the same
 * servers and `logging` as the first volume. */
static bool may_hide_last_volume(const struct conf *conf)
{
    const struct conf_volume *first = conf->volumes, *last = first + conf->volume_count - 1;

    return last != first && last->server_id == first->server_id &&
           last->standby_id == first->standby_id && last->mode.logging == first->mode.logging;
}

void draw_world(struct world *world, bool has_disk_caches, bool has_one_writer)
{
    struct sim *sim = &world->sim;
    struct world_options options = any_options(sim);

    if (has_disk_caches)
        favour_disk_caches(sim, &options);
    /* The audits read whole volumes, which takes long under a low limit. */
    if (world->has_limits)
        options.volume_bytes = 256 * KIB + options.volume_bytes % BLOCK_BYTES;
    world_init(world, &options);
    if (has_disk_caches)
        draw_disk_caches(world);
    world->conf.volumes->writers = has_one_writer ? WRITERS_ONE : WRITERS_ANY;
    world->is_strict = true;
    draw_modes(world);
    world->shares_a_peer =
        world->conf.volumes->mode.protection == PROTECTION_PARITY && sim_chance(sim, 50);
    lower_limits(sim, &world->conf);
    sim_say(sim, "io_timeout %u ms, %d streams at a node and %d at a server",
            (unsigned)world->conf.io_timeout_ms, (int)world->conf.limits.node_streams,
            (int)world->conf.limits.server_streams);
    world->hidden_volumes = may_hide_last_volume(&world->conf) && sim_chance(sim, 25);
    EACH_BIT (i, world_all_volumes(world)) {
        const struct conf_volume *volume = &world->conf.volumes[i];

        if (!options.placements[i].is_on_ceph)
            (sim_chance(sim, 35) ? disk_new_device : disk_new)(
                world->nodes[world_server_of(world, i)].host, volume->backing, volume->size);
        world_backing(world, i)->latency_us = (uint64_t)100 << 2 * sim_below(sim, 5);
        world_backing(world, i)->takes_no_mark = sim_chance(sim, 30);
        if (world->has_limits)
            draw_limits(world, i);
    }
    world_start_all(world);
    add_users(world);
}
